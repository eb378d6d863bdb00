"""Connections and transactions, with the same promises on SQLite and PostgreSQL."""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, Executable, Table, create_engine, event, exc
from sqlalchemy.dialects import postgresql, sqlite

from server_stub.portions import portions
from server_stub.problems import DatabaseAway, Problem, how_to_install
from server_stub.store.location import describe

WAIT_SECONDS = 5  # for a lock, a server or a free connection
_READ_ONLY = "25006"
_WRITE_LOCK = 0x75706461  # any number that all receivers agree on


class Database:
    """Get one from `schema.open_database`. Its methods block, so keep them off the event loop."""

    def __init__(self, location: Path | URL) -> None:
        self.name = describe(location)
        self.path = location if isinstance(location, Path) else None
        self.engine = _sqlite(location) if isinstance(location, Path) else _postgresql(location)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A transaction that sees one state of the database throughout."""
        with self.connect() as connection:
            if self.path:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends, or undone if it raises. On both databases
        there is one at a time, of all receivers, so writers need no other lock and cannot deadlock."""
        with self.connect() as connection:
            if self.path:
                # A reader that turns writer later would fail at once instead of waiting its turn.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")
            yield connection
            connection.commit()

    @contextmanager
    def write_in_passing(self) -> Iterator[Connection]:
        """For one of a long row of writes. SQLite has no queue for its lock: without a pause after each,
        a waiting report might never find it free."""
        started = time.monotonic()
        with self.write() as connection:
            yield connection
        time.sleep(min(time.monotonic() - started, 1))

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """For the few statements that SQLite takes only outside a transaction."""
        try:
            with self.engine.connect() as connection:
                yield connection
        except exc.TimeoutError as error:
            raise DatabaseAway(f"cannot use the database {self.name}: every connection is busy") from error
        except exc.DBAPIError as error:
            if not _is_away(error):
                raise
            cause = " ".join(str(error.orig).split())
            raise DatabaseAway(f"cannot use the database {self.name}: {cause}") from error

    def close(self) -> None:
        self.engine.dispose()


def _is_away(error: exc.DBAPIError) -> bool:
    """SQLite reports a damaged file as a bare DatabaseError. A standby after a failover is read-only."""
    return (
        type(error) in (exc.OperationalError, exc.InterfaceError, exc.DatabaseError)
        or error.connection_invalidated
        or getattr(error.orig, "sqlstate", None) == _READ_ONLY
    )


def upsert(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def execute_each(connection: Connection, statement: Executable, rows: Iterable[dict[str, Any]]) -> None:
    """Once for each row, of which there may be none or very many."""
    for some in portions(rows, 1000):
        connection.execute(statement, some)


def add_missing(connection: Connection, table: Table, rows: Iterable[dict[str, Any]]) -> None:
    execute_each(connection, upsert(connection, table).on_conflict_do_nothing(), rows)


def _sqlite(path: Path) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        connect_args={"timeout": WAIT_SECONDS, "isolation_level": None},
        pool_timeout=WAIT_SECONDS,
        pool_use_lifo=True,  # the last one has its statements prepared
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA journal_size_limit = 16777216")  # the log grows during a long read

    @event.listens_for(engine, "reset")
    def empty_cache(connection: sqlite3.Connection, *_: object) -> None:
        """Each idle one would keep 2 MB of pages, which the next write of any other makes useless."""
        connection.execute("PRAGMA shrink_memory")

    return engine


def _postgresql(url: URL) -> Engine:
    defaults = {
        "connect_timeout": str(WAIT_SECONDS),
        "client_encoding": "utf8",
        # Without these, a server that has vanished from the network is waited for for hours.
        "keepalives_idle": "10",
        "keepalives_interval": "5",
        "tcp_user_timeout": "30000",
    }
    try:
        engine = create_engine(
            url.set(drivername="postgresql+psycopg", query={**defaults, **url.query}),
            pool_pre_ping=True,
            pool_timeout=WAIT_SECONDS,
            hide_parameters=True,
        )
    except ImportError:
        raise Problem(f"PostgreSQL needs psycopg. {how_to_install('postgres')}") from None

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.execute(f"SET lock_timeout = {round(WAIT_SECONDS * 1000)}")
        # A receiver that hangs in the middle of a write must not stop the others for good.
        connection.execute("SET idle_in_transaction_session_timeout = '10min'")
        connection.execute("SET jit = off")  # which takes longer than any of our statements
        connection.execute("SET cursor_tuple_fraction = 1")  # a cursor is planned for all of its rows
        connection.execute("SET random_page_cost = 1.1")  # the default, for spinning disks, shuns our indexes
        connection.execute("SET default_transaction_isolation = 'read committed'")
        if connection.execute("SHOW synchronous_commit").fetchone() == ("off",):
            connection.execute("SET synchronous_commit = on")
        connection.commit()

    return engine
