"""Pending updates by package, each with the machines that wait for it.

Nothing bounds their number, so they are kept in a private SQLite file that ends with the process.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from heapq import nsmallest
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Integer, StaticPool, column, create_engine, func, select, table

from protocol.report import PRIORITIES
from server_stub.problems import DatabaseAway
from server_stub.store.columns import AnyText

MOST_OF_A_MACHINE = 100  # the versions of one package that are listed

# A package that is more urgent on some machines than on others counts as two. A step is from one version
# to another. `fresh` and `hosts` hold only what is being taken in.
_TABLES = """
PRAGMA cache_size = -4000;
CREATE TABLE packages (
    id INTEGER PRIMARY KEY, name, checker, type, priority, folded, regular, rank, machine_count DEFAULT 0,
    UNIQUE (name, checker, type, priority)
);
CREATE TABLE steps (
    id INTEGER PRIMARY KEY, package INTEGER, current, new, machine_count DEFAULT 0,
    UNIQUE (package, current, new)
);
CREATE TABLE waiting (
    package INTEGER, host, step INTEGER, machine INTEGER, PRIMARY KEY (package, host, step)
) WITHOUT ROWID;
CREATE INDEX waiting_by_machine ON waiting (machine);
CREATE INDEX unused_packages ON packages (id) WHERE machine_count = 0;
CREATE INDEX unused_steps ON steps (id) WHERE machine_count = 0;
CREATE TABLE fresh (machines, name, checker, type, priority, current, new, folded, regular, rank);
CREATE TABLE hosts (machine INTEGER PRIMARY KEY, host);
"""
_THEIRS = "waiting WHERE machine IN (SELECT machine FROM hosts)"
_COUNT = f"""
UPDATE {{0}}s SET machine_count = machine_count {{1}} n
FROM (SELECT {{0}} AS counted, count(DISTINCT machine) AS n FROM {_THEIRS} GROUP BY +{{0}}) WHERE id = counted
"""
_REPLACE = (
    _COUNT.format("package", "-"),
    _COUNT.format("step", "-"),
    f"DELETE FROM {_THEIRS}",
    """INSERT OR IGNORE INTO packages (name, checker, type, priority, folded, regular, rank)
    SELECT name, checker, type, priority, folded, regular, rank FROM fresh""",
    """INSERT OR IGNORE INTO steps (package, current, new)
    SELECT id, current, new FROM fresh CROSS JOIN packages USING (name, checker, type, priority)""",
    """INSERT INTO waiting SELECT p.id, host, s.id, machine
    FROM fresh f CROSS JOIN packages p USING (name, checker, type, priority)
    CROSS JOIN steps s ON (s.package, s.current, s.new) = (p.id, f.current, f.new)
    CROSS JOIN json_each('[' || f.machines || ']') listed CROSS JOIN hosts ON machine = listed.value""",
    _COUNT.format("package", "+"),
    _COUNT.format("step", "+"),
    "DELETE FROM packages WHERE machine_count = 0",
    "DELETE FROM steps WHERE machine_count = 0",
    "DELETE FROM fresh",
    "DELETE FROM hosts",
)

packages = table(
    "packages",
    *(column(name, AnyText) for name in ("name", "checker", "type", "priority", "folded")),
    *(column(name, Integer) for name in ("id", "regular", "rank", "machine_count")),
)
_waiting = table("waiting", column("package"), column("host"), column("machine"))

_NAMES = packages.c["name", "checker", "type", "priority"]
SUMMARIES = select(packages.c.id, *_NAMES, packages.c.machine_count)
MOST_URGENT_FIRST = (packages.c.regular, packages.c.rank, packages.c.machine_count.desc(), *_NAMES)


class Packages:
    """For one thread at a time. Ask `connection` for `SUMMARIES`, whose `id` the methods take."""

    def __init__(self) -> None:
        self._file = sqlite3.connect("", check_same_thread=False)
        self._file.executescript(_TABLES)
        self.connection = create_engine(
            "sqlite://", creator=lambda: self._file, poolclass=StaticPool
        ).connect()

    def replace(self, hosts: Mapping[int, str], pending: Iterable[Sequence[Any]]) -> None:
        """`hosts` has each machine's `hostname_key` by its id. A row of `pending` has the ids that wait,
        with commas, then the name, checker, type, priority, and the current and the new version."""
        fresh = ((*row, row[1].lower(), *urgency(row[3], row[4])) for row in pending)
        try:
            with self._file:
                self._file.executemany("INSERT INTO hosts VALUES (?, ?)", hosts.items())
                self._file.executemany("INSERT INTO fresh VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", fresh)
                for statement in _REPLACE:
                    self._file.execute(statement)
        except sqlite3.OperationalError as error:
            raise DatabaseAway(
                f"cannot count the pending packages in a temporary file: {error}; free space or set TMPDIR"
            ) from None

    def steps(self, package: int, most: int) -> tuple[list[tuple[str, str]], int]:
        """The most common pairs of a current and a new version, and how many others there are."""
        found = self._file.execute(
            """SELECT current, new, count(*) OVER () FROM steps WHERE package = ?
            ORDER BY machine_count DESC, current, new LIMIT ?""",
            (package, most),
        ).fetchall()
        return [row[:2] for row in found], found[0][2] - len(found)

    def versions(self, package: int, most: int) -> Iterator[list[tuple[int, str, str]]]:
        """For each of the first `most` machines by hostname: its id with each current and new version."""
        found = self._file.execute(
            """SELECT machine, current, new FROM waiting CROSS JOIN steps ON id = step
            WHERE waiting.package = ? ORDER BY host""",
            (package,),
        )
        for _, rows in islice(groupby(found, itemgetter(0)), most):
            yield nsmallest(MOST_OF_A_MACHINE, rows)

    def count_machines(self, *only: ColumnElement[bool]) -> int:
        """Those that wait for any package that meets the conditions."""
        counts = self.connection.scalars(select(packages.c.machine_count).where(*only).limit(2)).all()
        if len(counts) < 2:
            return int(sum(counts))
        distinct = select(func.count(_waiting.c.machine.distinct())).where(_waits_for(*only))
        return self.connection.execute(distinct).scalar_one()

    def machines(self, part: slice, *only: ColumnElement[bool]) -> Sequence[int]:
        """A part of them, by hostname."""
        ids = self.connection.scalars(select(packages.c.id).where(*only).limit(2)).all()
        waits = _waiting.c.package == ids[0] if len(ids) == 1 else _waits_for(*only)  # one needs no sorting
        listed = select(_waiting.c.machine).where(waits).group_by(_waiting.c.host).order_by(_waiting.c.host)
        return self.connection.scalars(listed.slice(part.start, part.stop)).all()


def _waits_for(*only: ColumnElement[bool]) -> ColumnElement[bool]:
    return _waiting.c.package.in_(select(packages.c.id).where(*only))


def urgency(update_type: str, priority: str) -> tuple[bool, int]:
    """As `Update.urgency`, for a stored update."""
    return update_type != "security" and priority != "critical", PRIORITIES.index(priority)
