"""Keeping a machine's pending updates as rows that know when each was first seen and resolved."""

from collections import Counter
from collections.abc import Hashable
from datetime import datetime
from itertools import chain
from typing import Any, Literal

from sqlalchemy import Connection, bindparam, or_, select

from server_stub.fleet.stored_bytes import UPDATE_TEXTS, update_size
from server_stub.ingest.fixes import tie_to_fixes
from server_stub.ingest.listed import Listed, Pending, match
from server_stub.portions import portions
from server_stub.store.columns import AnySelect
from server_stub.store.tables import pending_updates

_ROWS_AT_ONCE = 1000
_MOST_OPEN = 110_000  # more than a report can list; failed checks could otherwise pile them up
_MOST_LOOSE = 5000  # rows that are held in memory at once to find their updates under other versions

_ROWS = select(*pending_updates.c[("machine_id", "id", "resolved_at", *Pending._fields)]).where(
    pending_updates.c.machine_id.in_(bindparam("machines", expanding=True))
)
_OPEN = pending_updates.c.resolved_at.is_(None)
_OPEN_ROWS = _ROWS.where(_OPEN)
_THIS_ROW = pending_updates.c.id == bindparam("row")
_CHANGE_ROW = pending_updates.update().where(_THIS_ROW)
_DROP_ROW = pending_updates.delete().where(_THIS_ROW)
_ADD_ROW = pending_updates.insert()

Unlisted = Literal["resolve", "keep", "drop"]


class Comparison:
    """One report against its machine's rows.

    `unlisted` is what becomes of an update that a working checker no longer lists. Rows that were resolved
    from `turns_since` on count as open, since it may have been another machine that lacked them.
    """

    def __init__(
        self, body: bytes, dated_at: datetime, unlisted: Unlisted, turns_since: datetime | None
    ) -> None:
        self.dated_at = dated_at
        self.changed: list[tuple[int, Pending]] = []
        self.reopened: list[tuple[int, Pending]] = []
        self.resolved: list[int] = []
        self.dropped: list[int] = []
        self.added: list[Pending] = []
        self.growth = 0
        self._listed = Listed(body)
        self._unlisted = unlisted
        self._turns_since = turns_since
        self._loose: dict[int, Pending] = {}
        self._was_resolved: set[int] = set()
        self._in_doubt: set[int] = set()

    @property
    def is_plain(self) -> bool:
        """Whether it concerns exactly the open rows."""
        return not (self._turns_since or self._listed.failed or self._unlisted == "keep")

    def rows(self) -> AnySelect:
        """For one that is not plain. A short report does not read the many rows that it cannot change."""
        if self._turns_since:
            in_turns = pending_updates.c.resolved_at >= self._turns_since
            return _ROWS.where(or_(_OPEN, in_turns)).order_by(pending_updates.c.id)
        listed = self._listed
        if len(listed.updates) + len(listed.failed) > _ROWS_AT_ONCE:
            return _OPEN_ROWS
        named = pending_updates.c.name.in_({update.name for update in listed.updates.values()})
        if listed.blind or self._unlisted == "keep":
            return _OPEN_ROWS.where(named)
        return _OPEN_ROWS.where(or_(named, pending_updates.c.checker.not_in(listed.failed)))

    def take(self, row: int, resolved: bool, was: Pending) -> None:
        if self._turns_since:
            if (installed := hash(was[:4])) in self._in_doubt:  # an older row has the same update's clock
                self._drop(row, was)
                return
            if resolved:
                self._in_doubt.add(installed)
                self._was_resolved.add(row)
        if now := self._listed.updates.pop(was.identity, None):
            self._continue(row, was, now)
        else:
            self._loose[row] = was
            if len(self._loose) >= _MOST_LOOSE:
                self._settle_loose()

    def finish(self) -> None:
        self._settle_loose()
        self.added = list(self._listed.updates.values())
        self._listed.updates.clear()
        self.growth += sum(map(_size, self.added))

    def _settle_loose(self) -> None:
        names, listed = {was.name for was in self._loose.values()}, self._listed.updates
        continued = match(self._loose, [update for update in listed.values() if update.name in names])
        for row, was in self._loose.items():
            if row in continued:
                self._continue(row, was, listed.pop(continued[row].identity))
            else:
                self._end(row, was)
        self._loose.clear()

    def _continue(self, row: int, was: Pending, now: Pending) -> None:
        if now != was or row in self._was_resolved:
            self.changed.append((row, now))
            self.growth += _size(now) - _size(was)

    def _end(self, row: int, was: Pending) -> None:
        fate = self._unlisted if self._listed.could_see(was.checker) else "keep"
        if row in self._was_resolved:
            if self._unlisted == "keep":
                self.reopened.append((row, was))
        elif fate == "resolve":
            self.resolved.append(row)
        elif fate == "drop":
            self._drop(row, was)

    def _drop(self, row: int, was: Pending) -> None:
        self.dropped.append(row)
        self.growth -= _size(was)


def track_pending(
    connection: Connection, by_machine: dict[int, Comparison]
) -> tuple[Counter[int], list[int]]:
    """Gives the bytes by which each machine's rows have grown, and the fixes that no machine had."""
    plain = {machine: one for machine, one in by_machine.items() if one.is_plain}
    if plain:
        _compare(connection, _OPEN_ROWS, plain)
    for machine in by_machine.keys() - plain.keys():
        _compare(connection, by_machine[machine].rows(), {machine: by_machine[machine]})
    new_fixes = _apply(connection, by_machine)
    growth = Counter({machine: one.growth for machine, one in by_machine.items()})
    for machine, one in by_machine.items():
        if machine not in plain and (one.added or one.reopened):
            growth[machine] -= _drop_excess(connection, machine)
    return growth, new_fixes


def _compare(connection: Connection, rows: AnySelect, by_machine: dict[int, Comparison]) -> None:
    streamed = {"yield_per": _ROWS_AT_ONCE}
    with connection.execute(rows, {"machines": list(by_machine)}, execution_options=streamed) as found:
        for portion in found.partitions():
            shared: dict[Hashable, Any] = {}  # the driver makes a new string for each cell, and most repeat
            for row in portion:
                cells = row[3:]
                was = Pending._make(map(shared.setdefault, cells, cells))
                by_machine[row[0]].take(row[1], row[2] is not None, was)
    for one in by_machine.values():
        one.finish()


def _apply(connection: Connection, by_machine: dict[int, Comparison]) -> list[int]:
    each = by_machine.values()
    changed = (
        {"row": row, "resolved_at": None, **now._asdict()}
        for one in each
        for row, now in chain(one.changed, one.reopened)
    )
    resolved = (
        {"row": row, "resolved_at": one.dated_at, "fix_id": None} for one in each for row in one.resolved
    )
    added = (
        {"machine_id": machine, "first_seen_at": one.dated_at, **new._asdict()}
        for machine, one in by_machine.items()
        for new in one.added
    )
    for portion in portions(resolved, _ROWS_AT_ONCE):
        connection.execute(_CHANGE_ROW, portion)
    for dropped in portions(({"row": row} for one in each for row in one.dropped), _ROWS_AT_ONCE):
        connection.execute(_DROP_ROW, dropped)
    new_fixes = []
    for statement, rows in (_CHANGE_ROW, changed), (_ADD_ROW, added):
        for portion in portions(rows, _ROWS_AT_ONCE):
            new_fixes += tie_to_fixes(connection, portion)
            connection.execute(statement, portion)
    return new_fixes


def _drop_excess(connection: Connection, machine: int) -> int:
    """Gives the bytes freed."""
    newest_first = select(pending_updates.c.id).order_by(pending_updates.c.id.desc())
    excess = newest_first.where(pending_updates.c.machine_id == machine, _OPEN).offset(_MOST_OPEN)
    drop = pending_updates.delete().where(pending_updates.c.id.in_(excess.limit(10 * _ROWS_AT_ONCE)))
    freed = 0
    while more := sum(map(update_size, connection.execute(drop.returning(*UPDATE_TEXTS)))):
        freed += more
    return freed


def _size(update: Pending) -> int:
    return update_size(update[:-1])
