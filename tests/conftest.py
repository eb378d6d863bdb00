import os

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The developer's own settings must not reach the programs under test.
for name in [name for name in os.environ if name.startswith(("UPDATE_AGENT_", "UPDATE_RECEIVER_"))]:
    del os.environ[name]


def pytest_collection_modifyitems(items):
    if not os.environ.get("IN_DEBIAN_13"):  # test_debian13.py runs these
        items[:] = [item for item in items if not item.get_closest_marker("only_debian13")]
