"""Opening a database: bringing its schema up to date, or refusing one that is not ours to change."""

import re
from functools import cache
from pathlib import Path

from sqlalchemy import Column, Connection, MetaData, String, Table, exc, inspect
from sqlalchemy.schema import CreateTable
from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_random

from protocol.version import __version__
from server_stub.problems import DatabaseAway, Problem
from server_stub.store.database import WAIT_SECONDS, Database
from server_stub.store.location import locate, prepare_file
from server_stub.store.locks import in_turn
from server_stub.store.tables import metadata

_SCRIPTS = Path(__file__).with_name("migrations")
_REVISION = Table("alembic_version", MetaData(), Column("version_num", String(32), primary_key=True))


def open_database(db: str | None, *, create: bool = False) -> Database:
    """`db` is the value of `--db`. Without `create`, a missing SQLite file is an error."""
    location = locate(db)
    if isinstance(location, Path):
        prepare_file(location, create=create)
    database = Database(location)
    try:
        _migrate(database)
        if create and database.path:  # it then stays on; a command that only reads a backup leaves it off
            _turn_on_log(database)
    except BaseException:
        database.close()
        raise
    return database


def _migrate(database: Database) -> None:
    with database.read() as connection:
        if _revision_of(database, connection) == _revisions()[1]:
            return
    try:
        with in_turn(database, "migration"), database.write() as connection:  # another's may take long
            if _revision_of(database, connection):
                _run_scripts(connection)
            else:
                _create(connection)
    except exc.ProgrammingError as error:
        raise Problem(
            f"cannot set up the tables in {database.name}: {str(error.orig).splitlines()[0]}; "
            "give the receiver a database of its own, owned by its user"
        ) from None


def _create(connection: Connection) -> None:
    """Of two indexes that seem equal, SQLite takes the later, and `create_all` has them in random order."""
    for table in *metadata.sorted_tables, _REVISION:
        connection.execute(CreateTable(table))
        for index in sorted(table.indexes, key=lambda index: str(index.name)):
            index.create(connection)
    connection.execute(_REVISION.insert().values(version_num=_revisions()[1]))


def _run_scripts(connection: Connection) -> None:
    from alembic import command  # only here, since it takes 14 MB
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "server_stub.store:migrations")
    command.upgrade(config, "head")


@cache
def _revisions() -> tuple[set[str], str]:
    """All, and the one that no other follows."""
    scripts = "".join(script.read_text("utf-8") for script in _SCRIPTS.glob("versions/*.py"))
    known = set(re.findall(r'^revision = "(.+)"', scripts, re.M))
    [last] = known - set(re.findall(r'^down_revision = "(.+)"', scripts, re.M))
    return known, last


def _revision_of(database: Database, connection: Connection) -> str | None:
    """None for a database without our tables."""
    tables = inspect(connection)
    revision: str | None = connection.scalar(_REVISION.select()) if tables.has_table(_REVISION.name) else None
    if revision and revision not in _revisions()[0]:
        raise Problem(
            f"the database {database.name} comes from a newer release (schema {revision}) "
            f"than this one ({__version__}) and is left untouched; upgrade update-agent, or restore a backup"
        )
    if not revision and database.path and tables.get_table_names():
        raise Problem(f"{database.name} is another program's database; choose another file with --db")
    return revision


def _turn_on_log(database: Database) -> None:
    """SQLite does not wait for the lock that this needs, and another process may be starting too."""
    locked = retry_if_exception(lambda error: isinstance(error, DatabaseAway) and "locked" in str(error))
    patiently = Retrying(
        retry=locked, stop=stop_after_delay(WAIT_SECONDS), wait=wait_random(0, 0.1), reraise=True
    )
    for attempt in patiently:
        with attempt, database.connect() as connection:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
