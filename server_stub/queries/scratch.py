"""Rows that are worked out in Python and may be many. A private file holds them, and sorts and pages them."""

import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Boolean, Connection, StaticPool, TableClause, column, create_engine, table

from server_stub.problems import DatabaseAway
from server_stub.store.columns import AnyText
from server_stub.store.rows import Record, Rows


def scratch_table(name: str, columns: str, flags: Sequence[str] = ()) -> TableClause:
    return table(
        name, *(column(each, AnyText) for each in columns.split()), *(column(each, Boolean) for each in flags)
    )


class Scratch:
    """The file has no name, and ends with this object."""

    def __init__(self) -> None:
        file = self._file = sqlite3.connect("", check_same_thread=False)
        self.connection = create_engine("sqlite://", creator=lambda: file, poolclass=StaticPool).connect()
        weakref.finalize(self, _close, self.connection)

    def fill(self, made: TableClause, rows: Iterable[Sequence[object]]) -> None:
        try:
            self._file.execute(f"CREATE TABLE {made.name} ({', '.join(made.c.keys())})")
            self._file.executemany(f"INSERT INTO {made.name} VALUES ({', '.join('?' * len(made.c))})", rows)
        except sqlite3.OperationalError as error:
            raise DatabaseAway(f"cannot write a temporary file: {error}; make room, or set TMPDIR") from error


def _close(connection: Connection) -> None:
    connection.close()
    connection.engine.dispose()


@dataclass(frozen=True)
class ScratchRows(Rows):
    """`Rows` whose statement is about the tables of `scratch`."""

    scratch: Scratch

    def count(self, connection: Connection) -> int:
        return super().count(self.scratch.connection)

    def read(
        self, connection: Connection, sort: Sequence[str], part: slice | None = None
    ) -> Iterator[Record]:
        yield from super().read(self.scratch.connection, sort, part)
