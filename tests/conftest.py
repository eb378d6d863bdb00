import gc
import os
import signal
import sys

import pytest
from hypothesis import settings

from tests.lab.debian_root import made_once
from tests.lab.systemd_software import build_packages

LONGEST = ("test_debian13", "systemd/test_guide", "packaging/test_container", "systemd/", "packaging/")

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


@pytest.fixture(scope="session")
def system_test():
    """A fixture that takes this one gives the mark `system` to every test that uses it."""


@pytest.fixture(scope="session")
def packages(system_test, tmp_path_factory, worker_id):
    """The agent's package for each architecture, alone in its folder. One worker builds them for all."""
    architectures = "amd64", "arm64", "armhf", "x86_64"

    def build(draft):
        for architecture, file in zip(architectures, build_packages(draft, *architectures), strict=True):
            os.renames(file, draft / architecture / file.name)

    own = tmp_path_factory.getbasetemp()
    built = made_once((own if worker_id == "master" else own.parent) / "packages", build)
    return {architecture: next((built / architecture).iterdir()) for architecture in architectures}


def pytest_itemcollected(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    on_postgresql = any(isinstance(value, str) and value == "postgresql" for value in parameters)
    if on_postgresql or "system_test" in item.fixturenames:
        item.add_marker("system")


def pytest_collection_modifyitems(items):
    if not os.environ.get("IN_DEBIAN_13"):  # test_debian13.py runs these
        items[:] = [item for item in items if not item.get_closest_marker("only_debian13")]
    # The longest files start first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: [not item.nodeid.startswith(f"tests/{start}") for start in LONGEST])


def pytest_collection_finish():
    gc.freeze()  # or each full collection of garbage would go through all tests and libraries again
    gc.set_threshold(10_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Tells `system_only` whether to refuse. Inside Debian 13, the whole run is one system test."""
    allowed = item.get_closest_marker("system") or os.environ.get("IN_DEBIAN_13")
    os.environ["UNMARKED_TEST"] = "" if allowed else "1"
