"""Following the database, which other receivers and the commands change too."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Text, bindparam, cast, func, select

from server_stub.clock import Clock
from server_stub.fleet.settings import Settings, load_settings
from server_stub.fleet.totals.machine_index import Machine, MachineIndex
from server_stub.fleet.totals.packages import Packages, Pending
from server_stub.fleet.totals.recent_days import RecentDays
from server_stub.fleet.trend import Day
from server_stub.problems import DatabaseAway
from server_stub.store.database import Database
from server_stub.store.tables import machines, pending_updates, reports

_AT_ONCE = 250
_PATIENCE_SECONDS = 30
_WATCHED = 1000  # the last report ids, among which a late commit is noticed at once

_ARRIVED = select(reports.c.machine_id).where(reports.c.id > bindparam("after"))
_COUNTS = select(
    select(func.count()).select_from(machines).scalar_subquery(),
    select(func.count()).where(reports.c.id > bindparam("after")).scalar_subquery(),
)
_CURRENT_REPORTS = select(machines.c.id, machines.c.report_id).order_by(machines.c.hostname_key)
_MACHINES = select(machines.c.hostname_key, *machines.c[Machine._fields[1:-1]]).where(
    machines.c.id.in_(bindparam("ids"))
)
_UPDATE = pending_updates.c["name", "checker", "type", "priority", "current_version", "new_version"]
_PENDING = (
    select(func.aggregate_strings(cast(pending_updates.c.machine_id, Text), " "), *_UPDATE)
    .where(pending_updates.c.machine_id.in_(bindparam("ids")), pending_updates.c.resolved_at.is_(None))
    .group_by(*_UPDATE)
)


@dataclass(frozen=True)
class Snapshot:
    """The fleet as `connection` sees it. Take what is needed before the block ends."""

    connection: Connection
    now: datetime
    index: MachineIndex
    packages: Packages
    trend: list[Day]


class TotalsCache:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._lock = threading.Lock()
        self._index = MachineIndex()
        self._packages = Packages()
        self._days: RecentDays | None = None
        self._newest_report = 0
        self._watched_reports = 0

    @contextmanager
    def snapshot(self, *, thorough: bool = False) -> Iterator[Snapshot]:
        """`thorough` compares every machine, also where the counts show no need."""
        # The lock first: a transaction that began before its turn would set the totals back.
        if not self._lock.acquire(timeout=_PATIENCE_SECONDS):
            raise DatabaseAway(f"reading the fleet from {self._database.name} takes too long")
        try:
            with self._database.read() as connection:
                now, settings = self._clock(), load_settings(connection)
                days = self._recent_days(connection, now, settings)
                self._index.set_stale_until(now - settings.stale_after)
                if thorough or not self._follow(connection, days):
                    self._compare(connection, days)
                yield Snapshot(
                    connection, now, self._index, self._packages, days.days(self._index, now, settings)
                )
        finally:
            self._lock.release()

    def _recent_days(self, connection: Connection, now: datetime, settings: Settings) -> RecentDays:
        days = self._days
        if days is None or (days.today, days.stale_after) != (now.date(), settings.stale_after):
            days = RecentDays(now, settings.stale_after)
            for ids in _portions(list(self._index.machines)):
                for id, codes in days.fetch(connection, ids).items():
                    if codes:  # none for a machine that has just been deleted
                        days.put(self._index.machines[id], codes)
            self._days = days
        return days

    def _follow(self, connection: Connection, days: RecentDays) -> bool:
        """Takes in the newer reports. False if the counts show that more has happened: a machine was
        deleted, or PostgreSQL has committed a lower id after a higher one."""
        if not self._newest_report:
            return False
        arrived = connection.scalars(_ARRIVED, {"after": self._newest_report}).all()
        reported = list(set(arrived))
        self._load(connection, days, reported)
        expected = len(self._index.machines), self._watched_reports + len(arrived)
        if _counts(connection, self._newest_report) != expected:
            return False
        if reported:
            self._move_on(connection, max(self._index.machines[id].report_id for id in reported))
        return True

    def _compare(self, connection: Connection, days: RecentDays) -> None:
        gone, changed, newest = set(self._index.machines), [], 0
        for id, report_id in connection.execute(_CURRENT_REPORTS):
            known = self._index.machines.get(id)
            if known is None or known.report_id != report_id:
                changed.append(id)
            gone.discard(id)
            newest = max(newest, report_id)
        for id in gone:
            self._packages.set_pending(self._index.remove(id).host, ())
            days.remove(id)
        self._load(connection, days, changed)
        self._move_on(connection, newest)

    def _move_on(self, connection: Connection, newest: int) -> None:
        _, self._watched_reports = _counts(connection, newest)
        self._newest_report = newest

    def _load(self, connection: Connection, days: RecentDays, changed: Sequence[int]) -> None:
        for ids in _portions(changed):
            # All reading comes first, so that a lost connection leaves no machine half changed.
            fresh = [self._machine(*row) for row in connection.execute(_MACHINES, {"ids": ids})]
            stirred = [machine.id for machine in fresh if self._pending_may_differ(machine)]
            pending = _pending_of(connection, stirred)
            codes = days.fetch(connection, ids)
            for machine in sorted(fresh):
                if machine.id in self._index.machines:
                    self._index.remove(machine.id)
                self._index.add(machine)
                days.put(machine, codes[machine.id])
                if machine.id in pending:
                    self._packages.set_pending(machine.host, pending[machine.id])

    def _machine(self, hostname_key: str, id: int, hostname: str, *rest: Any) -> Machine:
        """Equal values are shared, which saves megabytes in a large fleet."""
        known = self._index.machines.get(id)
        host = known.host if known else (hostname_key, id)
        machine = Machine(host, host[1], hostname_key if hostname == hostname_key else hostname, *rest)
        return machine._replace(
            tags=tuple(map(sys.intern, machine.tags)), os=machine.os and sys.intern(machine.os)
        )

    def _pending_may_differ(self, machine: Machine) -> bool:
        """A failed check keeps what was pending before it, so there the body alone does not tell."""
        known = self._index.machines.get(machine.id)
        return known is None or known.body_id != machine.body_id or machine.check_failed


def _counts(connection: Connection, newest_report: int) -> tuple[int, ...]:
    """Of the machines, and of the watched and newer reports."""
    return tuple(connection.execute(_COUNTS, {"after": newest_report - _WATCHED}).one())


def _pending_of(connection: Connection, ids: Sequence[int]) -> dict[int, list[Pending]]:
    pending: dict[str, list[Pending]] = {str(id): [] for id in ids}
    shared: dict[str, Any] = {}  # the driver makes a new string for each cell, and most repeat
    for row in connection.execute(_PENDING, {"ids": ids}) if ids else ():
        update: Any = tuple(map(shared.setdefault, row[1:], row[1:]))
        for id in row[0].split():
            pending[id].append(update)
    return {int(id): updates for id, updates in pending.items()}


def _portions(ids: Sequence[int]) -> Iterator[Sequence[int]]:
    return (ids[start : start + _AT_ONCE] for start in range(0, len(ids), _AT_ONCE))
