import os

import pytest

from tests.lab.feeds import Mirror


@pytest.fixture
def mirror(monkeypatch):
    """Stands in for every feed's server, also for the processes that the test starts."""
    with Mirror() as server:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        for name, address in server.variables.items():
            monkeypatch.setenv(name, address)
        yield server
