"""Every test that takes `db`, `database` or `fleet` runs on SQLite and on a real PostgreSQL."""

import copy
import functools
import shlex
import shutil
import sys
from contextlib import closing

import pytest
from playwright.sync_api import sync_playwright

from server_stub.__main__ import main
from server_stub.store.schema import open_database
from tests.lab.fleet import Fleet
from tests.lab.postgres import Postgres
from tests.lab.tools import need_daemon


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


@pytest.fixture
def sqlite_copy(migrated):
    folder = migrated.with_name("copy")
    folder.mkdir()
    yield str(shutil.copy(migrated, folder))
    shutil.rmtree(folder)


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path):
    """The `--db` of an empty database. With `database` it is a new copy of one that has its tables."""
    with_tables = "database" in request.fixturenames
    if request.param == "sqlite":
        yield request.getfixturevalue("sqlite_copy") if with_tables else str(tmp_path / "receiver.db")
    else:
        server = request.getfixturevalue("postgres")
        template = with_tables and request.getfixturevalue("migrated_postgresql")
        url = server.copy_database(template) if template else server.new_database()
        yield url
        server.drop_database(url)


@pytest.fixture(scope="session")
def open_copy():
    """The copies follow each other under one name, and share an engine so that it compiles each statement
    once. Each test has its own connections, and its own listeners."""
    first = functools.cache(open_database)

    def reopen(db):
        database = copy.copy(first(db))
        database.engine = database.engine.execution_options()
        return closing(database)

    return reopen


@pytest.fixture
def database(db, open_copy):
    with open_copy(db) as opened:
        yield opened


@pytest.fixture
def sqlite(sqlite_copy, open_copy):
    """As `database`, for what does not depend on the kind."""
    with open_copy(sqlite_copy) as opened:
        yield opened


@pytest.fixture
def fleet(database):
    with Fleet(database) as running:
        yield running


# Not for the session: while Playwright runs, no other test could start an event loop.
@pytest.fixture(scope="module")
def chromium(system_test):
    program = need_daemon("chromium-headless-shell")  # first: the driver may lack its libraries too
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--no-proxy-server"])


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
