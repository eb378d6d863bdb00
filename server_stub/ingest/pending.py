"""Keeping a machine's pending updates as rows that know when each was first seen and resolved."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, bindparam, select

from protocol import Report
from server_stub.store.columns import storable
from server_stub.store.tables import pending_updates


class Pending(NamedTuple):
    checker: str
    name: str
    source: str | None
    current_version: str
    new_version: str
    type: str
    priority: str
    phasing: str | None
    url: str | None


def _identity(update: Pending) -> Hashable:
    return update.checker, update.name, update.source, update.current_version, update.new_version


def _place(update: Pending) -> str | None:
    """A path is where something is installed. Any other source is where its next version comes
    from, and that changes while a package waits: from the security suite to a point release."""
    return update.source if update.source and update.source.startswith("/") else None


# The ways in which a listed update continues an open row, the surest first.
_LIKENESSES: tuple[Callable[[Pending], Hashable], ...] = (
    _identity,
    lambda update: (update.checker, update.name, update.source, update.current_version),
    lambda update: (update.checker, update.name, update.source),
    lambda update: (update.checker, update.name, _place(update), update.current_version),
)

_OPEN_ROWS = select(*pending_updates.c[("machine_id", "id", *Pending._fields)]).where(
    pending_updates.c.machine_id.in_(bindparam("machines", expanding=True)),
    pending_updates.c.resolved_at.is_(None),
)
_CHANGE_ROW = pending_updates.update().where(pending_updates.c.id == bindparam("row"))
_ADD_ROW = pending_updates.insert()
_ROWS_AT_ONCE = 1000


def track_pending(connection: Connection, dated: dict[int, tuple[Report, datetime]]) -> None:
    """Takes each machine's id with its new report and that report's date."""
    open_rows: dict[int, dict[int, Pending]] = {machine: {} for machine in dated}
    shared: dict[str | None, Any] = {}  # the driver makes a new string for each cell, and most repeat
    for row in connection.execute(_OPEN_ROWS, {"machines": list(dated)}):
        cells = row[2:]
        open_rows[row[0]][row[1]] = Pending._make(map(shared.setdefault, cells, cells))
    changed: list[tuple[int, Pending]] = []
    resolved: list[tuple[int, datetime]] = []
    added: list[tuple[int, datetime, Pending]] = []
    for machine, (report, dated_at) in dated.items():
        before = open_rows[machine]
        continued, new = _match(before, _listed(report))
        gone = {row: update for row, update in before.items() if row not in continued}
        changed += ((row, now) for row, now in continued.items() if now != before[row])
        resolved += ((row, dated_at) for row in _resolved(gone, report))
        added += ((machine, dated_at, update) for update in new)
    _write(connection, _CHANGE_ROW, ({"row": row, **now._asdict()} for row, now in changed))
    _write(connection, _CHANGE_ROW, ({"row": row, "resolved_at": at} for row, at in resolved))
    first_seen = ({"machine_id": machine, "first_seen_at": at, **new._asdict()} for machine, at, new in added)
    _write(connection, _ADD_ROW, first_seen)


def _write(connection: Connection, statement: Executable, rows: Iterator[dict[str, Any]]) -> None:
    while portion := list(islice(rows, _ROWS_AT_ONCE)):
        connection.execute(statement, portion)


def _listed(report: Report) -> list[Pending]:
    """An update that is listed twice counts once, at its more urgent."""
    distinct: dict[Hashable, Pending] = {}
    for checker in report.checkers:
        for update in sorted(checker.updates, key=lambda update: update.urgency):
            pending = Pending(
                storable(checker.name),
                storable(update.name),
                storable(update.source) if update.source else None,
                storable(update.current_version),
                storable(update.new_version),
                update.type,
                update.priority,
                update.phasing and storable(update.phasing),
                update.url and storable(update.url),
            )
            distinct.setdefault(_identity(pending), pending)
    return list(distinct.values())


def _match(before: dict[int, Pending], listed: list[Pending]) -> tuple[dict[int, Pending], list[Pending]]:
    """The updates that continue a row, by its id, and those that are new."""
    continued: dict[int, Pending] = {}
    for likeness in _LIKENESSES:
        free = defaultdict(list)
        for row in sorted(before, reverse=True):  # so that pop() gives the oldest
            if row not in continued:
                free[likeness(before[row])].append(row)
        if not free:
            break
        unmatched = []
        for update in listed:
            if rows := free.get(likeness(update)):
                continued[rows.pop()] = update
            else:
                unmatched.append(update)
        listed = unmatched
    return continued, listed


def _resolved(gone: dict[int, Pending], report: Report) -> list[int]:
    """A checker that is left out has been switched off, unless nothing could be checked at all."""
    if all(checker.error for checker in report.checkers):
        return []
    failed = {storable(checker.name) for checker in report.checkers if checker.error}
    return [row for row, update in gone.items() if update.checker not in failed]
