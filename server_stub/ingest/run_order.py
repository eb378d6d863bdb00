"""Where a report stands in its machine's sequence of runs, in which each report names the one before it.

A reinstall, a restored snapshot and a lost report each start a new sequence, and the old one ends.
A report that takes up an old one again, at its very end, is an alternation: two machines may be at work.
"""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, or_, select

from server_stub.fleet.dates import ONE_DELIVERY
from server_stub.ingest.submission import Submission
from server_stub.store.columns import AnyRow
from server_stub.store.tables import reports

_LOOK_BACK = 10_000

_RECENT = (
    select(*reports.c["id", "run", "previous_run", "timestamp", "dated_at", "received_at"])
    .where(reports.c.machine_id == bindparam("machine"))
    .order_by(reports.c.dated_at.desc())
    .limit(_LOOK_BACK)
    .subquery()
)
_RUNS = bindparam("runs", expanding=True, type_=reports.c.run.type)
_NAMING = select(_RECENT).where(or_(_RECENT.c.run.in_(_RUNS), _RECENT.c.previous_run.in_(_RUNS)))
_NEXT = (
    select(_RECENT)
    .where(_RECENT.c.id > bindparam("after"), _RECENT.c.run.is_not(None))
    .order_by(_RECENT.c.id)
    .limit(1)
)


class Alternation(NamedTuple):
    last_heard: datetime  # the date of its sequence's report before it
    interrupted: datetime  # the date of the other sequence's report that came next


class Position(NamedTuple):
    late: bool = False  # a report that was made after it is stored already
    alternation: Alternation | None = None


def position_of(connection: Connection, machine: AnyRow, new: Submission) -> Position:
    if new.run is None or machine.run is None or new.follows(machine.run):
        return Position()
    related = _naming(connection, machine, new.run, new.previous_run)
    for row in related:
        replayed = row.run == new.run and row.timestamp == new.timestamp
        if replayed or (row.previous_run == new.run and row.timestamp >= new.timestamp):
            return Position(late=True)
    before = next((row for row in related if new.follows(row.run)), None)
    if before is None or any(new.follows(row.previous_run) for row in related):
        return Position()
    if before.id > machine.report_id:  # itself late
        first_late = _next(connection, machine, machine.report_id)
        together = first_late is not None and abs(new.received_at - first_late.received_at) <= ONE_DELIVERY
        return Position(late=together and new.timestamp < machine.checked_at)
    after = _next(connection, machine, before.id)
    if after is None:
        return Position()
    if new.timestamp < min(after.timestamp, after.received_at) and _left_a_gap(connection, machine, after):
        return Position(late=True)
    return Position(alternation=Alternation(before.dated_at, after.dated_at))


def _left_a_gap(connection: Connection, machine: AnyRow, report: AnyRow) -> bool:
    """Whether it named a report that had not arrived."""
    if report.previous_run is None:
        return False
    named = _naming(connection, machine, report.previous_run)
    return not any(row.run == report.previous_run and row.id < report.id for row in named)


def _naming(connection: Connection, machine: AnyRow, *runs: int | None) -> list[AnyRow]:
    asked = {"machine": machine.id, "runs": [run for run in runs if run is not None]}
    return list(connection.execute(_NAMING, asked))


def _next(connection: Connection, machine: AnyRow, report_id: int) -> "AnyRow | None":
    return connection.execute(_NEXT, {"machine": machine.id, "after": report_id}).first()
