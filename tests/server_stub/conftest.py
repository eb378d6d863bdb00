"""Every test that takes `db`, `database` or `fleet` runs on SQLite and on a real PostgreSQL."""

import os
import shlex
import shutil
import sys
from contextlib import closing

import pytest

from server_stub.__main__ import main
from server_stub.store.schema import open_database
from tests.lab.fleet import Fleet
from tests.lab.postgres import Postgres


@pytest.fixture(scope="session")
def postgres(system_test):
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path):
    """The `--db` of an empty database."""
    if request.param == "sqlite":
        yield str(tmp_path / "receiver.db")
    else:
        server = request.getfixturevalue("postgres")
        url = server.new_database()
        yield url
        server.drop_database(url)


@pytest.fixture(scope="session")
def migrated(tmp_path_factory):
    file = tmp_path_factory.mktemp("migrated") / "receiver.db"
    open_database(str(file), create=True).close()
    return file


@pytest.fixture
def database(db, migrated):
    if "://" not in db and not os.path.exists(db):  # a copy spares each test the migrations
        shutil.copy(migrated, db)
    with closing(open_database(db, create=True)) as opened:
        yield opened


@pytest.fixture
def fleet(database):
    with Fleet(database) as running:
        yield running


@pytest.fixture
def command(db, monkeypatch, capsys):
    """Runs a command line in this process and gives its stdout, or its stderr if it is to fail."""

    def run(line, status=0):
        monkeypatch.setenv("UPDATE_RECEIVER_DB", db)
        monkeypatch.setattr(sys, "argv", ["update-receiver", *shlex.split(line)])
        with pytest.raises(SystemExit) as end:
            main()
        printed = capsys.readouterr()
        assert end.value.code == status, printed.err
        return printed.err if status else printed.out

    return run
