"""Keeping a machine's pending updates as rows that know when each was first seen and resolved."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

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

_OPEN_ROWS = (
    select(pending_updates.c.id, *(pending_updates.c[name] for name in Pending._fields))
    .where(pending_updates.c.machine_id == bindparam("machine"), pending_updates.c.resolved_at.is_(None))
    .order_by(pending_updates.c.id)
)
_CHANGE_ROW = pending_updates.update().where(pending_updates.c.id == bindparam("row"))


def track_pending(connection: Connection, machine_id: int, report: Report, dated_at: datetime) -> None:
    before = {row[0]: Pending(*row[1:]) for row in connection.execute(_OPEN_ROWS, {"machine": machine_id})}
    continued, new = _match(before, _listed(report))
    changed = [{"row": row, **now._asdict()} for row, now in continued.items() if now != before[row]]
    gone = {row: update for row, update in before.items() if row not in continued}
    resolved = [{"row": row, "resolved_at": dated_at} for row in _resolved(gone, report)]
    added = [{"machine_id": machine_id, "first_seen_at": dated_at, **update._asdict()} for update in new]
    for statement, rows in (_CHANGE_ROW, changed), (_CHANGE_ROW, resolved), (pending_updates.insert(), added):
        if rows:
            connection.execute(statement, rows)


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
        for row in reversed(before):  # so that pop() gives the oldest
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
