"""Every test that takes `db`, `database` or `fleet` runs on SQLite and on a real PostgreSQL."""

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


@pytest.fixture(scope="session")
def migrated(tmp_path_factory):
    file = tmp_path_factory.mktemp("migrated") / "receiver.db"
    open_database(str(file), create=True).close()
    return file


@pytest.fixture(scope="session")
def migrated_postgresql(postgres):
    url = postgres.new_database()
    open_database(url, create=True).close()
    return url


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path):
    """The `--db` of an empty database. With `database` it has its tables: a copy spares the migrations."""
    with_tables = "database" in request.fixturenames
    if request.param == "sqlite":
        if with_tables:
            shutil.copy(request.getfixturevalue("migrated"), tmp_path / "receiver.db")
        yield str(tmp_path / "receiver.db")
    else:
        server = request.getfixturevalue("postgres")
        url = server.new_database(template=with_tables and request.getfixturevalue("migrated_postgresql"))
        yield url
        server.drop_database(url)


@pytest.fixture
def database(db):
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
