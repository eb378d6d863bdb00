import os
from contextlib import closing

import pytest

from server_stub.store.schema import open_database
from tests.lab.feeds import Mirror


@pytest.fixture
def sqlite(tmp_path):
    """For what does not depend on the kind of database."""
    with closing(open_database(str(tmp_path / "feeds.db"), create=True)) as opened:
        yield opened


@pytest.fixture
def mirror(monkeypatch):
    """Stands in for every feed's server, also for the processes that the test starts."""
    with Mirror() as server:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        for name, address in server.variables.items():
            monkeypatch.setenv(name, address)
        yield server
