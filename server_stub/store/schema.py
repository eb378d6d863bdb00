"""Opening a database: bringing its schema up to date, or refusing one that is not ours to change."""

import os
import re
from pathlib import Path

from sqlalchemy import Connection, MetaData, Table, create_engine, exc, inspect, text
from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_random

from protocol.version import __version__
from server_stub.problems import DatabaseAway, Problem
from server_stub.store.database import WAIT_SECONDS, Database
from server_stub.store.location import locate, prepare_file
from server_stub.store.locks import in_turn

_SCRIPTS = Path(__file__).with_name("migrations")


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


def open_for_serving(db: str | None) -> Database:
    """Call it before any thread starts. Alembic would keep 14 MB for good, so a child process migrates.
    Whatever stops the child is met again here, and raised."""
    if (child := os.fork()) == 0:
        try:
            open_database(db, create=True).close()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    return open_database(db, create=True)


def migrated_tables() -> list[Table]:
    """Every table that the migrations make, each after those that it refers to."""
    engine, made = create_engine("sqlite://"), MetaData()
    with engine.begin() as connection:
        _run_scripts(connection)
        made.reflect(connection)
    engine.dispose()
    return [table for table in made.sorted_tables if table.name != "alembic_version"]


def _run_scripts(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "server_stub.store:migrations")
    command.upgrade(config, "heads")


def _revisions() -> tuple[set[str], set[str]]:
    """All, and those that no other follows."""
    scripts = "".join(script.read_text("utf-8") for script in _SCRIPTS.glob("versions/*.py"))
    known = set(re.findall(r'^revision = "(.+)"', scripts, re.M))
    return known, known - set(re.findall(r'^down_revision = "(.+)"', scripts, re.M))


def _migrate(database: Database) -> None:
    with database.read() as connection:
        behind = _is_behind(database, connection)
    if behind:
        try:
            with in_turn(database, "migration"), database.write() as connection:  # another's may take long
                _run_scripts(connection)
        except exc.ProgrammingError as error:
            raise Problem(
                f"cannot set up the tables in {database.name}: {str(error.orig).splitlines()[0]}; "
                "give the receiver a database of its own, owned by its user"
            ) from None


def _turn_on_log(database: Database) -> None:
    """SQLite does not wait for the lock that this needs, and another process may be starting too."""
    locked = retry_if_exception(lambda error: isinstance(error, DatabaseAway) and "locked" in str(error))
    patiently = Retrying(
        retry=locked, stop=stop_after_delay(WAIT_SECONDS), wait=wait_random(0, 0.1), reraise=True
    )
    for attempt in patiently:
        with attempt, database.connect() as connection:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")


def _is_behind(database: Database, connection: Connection) -> bool:
    known, heads = _revisions()
    applied: set[str] = set()
    if inspect(connection).has_table("alembic_version"):
        applied.update(connection.scalars(text("SELECT version_num FROM alembic_version")))
    if unknown := applied - known:
        raise Problem(
            f"the database {database.name} comes from a newer release (schema {', '.join(sorted(unknown))}) "
            f"than this one ({__version__}) and is left untouched; upgrade update-agent, or restore a backup"
        )
    if not applied and database.path and inspect(connection).get_table_names():
        raise Problem(f"{database.name} is another program's database; choose another file with --db")
    return applied != heads
