import os
import signal
import sys

from hypothesis import settings

from tests.lab.tools import not_quick

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The developer's own settings must not reach the programs under test.
for name in [name for name in os.environ if name.startswith(("UPDATE_AGENT_", "UPDATE_RECEIVER_"))]:
    del os.environ[name]
# Without bytecode, each worker and each program that a test starts would compile the project anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

# A shell's background job ignores Ctrl-C, and would pass that on to the programs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    if not os.environ.get("IN_DEBIAN_13"):  # test_debian13.py runs these
        items[:] = [item for item in items if not item.get_closest_marker("only_debian13")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow"):
        not_quick()
