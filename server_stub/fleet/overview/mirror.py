"""Following the database, which other receivers and the commands change too."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, bindparam, func, select

from server_stub.clock import Clock
from server_stub.fleet.overview.packages import Packages, Pending
from server_stub.fleet.overview.recent_days import RecentDays
from server_stub.fleet.overview.roster import Machine, Roster
from server_stub.fleet.settings import Settings, load_settings
from server_stub.fleet.trend import Day
from server_stub.problems import DatabaseAway
from server_stub.store.database import Database
from server_stub.store.tables import machines, pending_updates, reports

_AT_ONCE = 200
_PATIENCE_SECONDS = 30

# Ids are never used again and a machine's report id only rises, so a report or a deletion changes these.
_CHECKSUMS = select(func.count(), func.sum(machines.c.id), func.sum(machines.c.report_id))
_REPORTED_SINCE = select(reports.c.machine_id).where(reports.c.id > bindparam("newest"))
_CURRENT_REPORTS = select(machines.c.id, machines.c.report_id).order_by(machines.c.hostname_key)
_MACHINES = select(machines.c.hostname_key, *machines.c[Machine._fields[1:-1]]).where(
    machines.c.id.in_(bindparam("ids"))
)
_PENDING = select(
    *pending_updates.c["machine_id", "name", "checker", "type", "priority", "current_version", "new_version"]
).where(pending_updates.c.machine_id.in_(bindparam("ids")), pending_updates.c.resolved_at.is_(None))


@dataclass(frozen=True)
class Overview:
    """The fleet as `connection` sees it. Take what is needed before the block ends."""

    connection: Connection
    now: datetime
    roster: Roster
    packages: Packages
    trend: list[Day]


class Mirror:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._lock = threading.Lock()
        self._roster = Roster()
        self._packages = Packages()
        self._days: RecentDays | None = None
        self._newest_report = self._id_sum = self._report_sum = 0

    @contextmanager
    def overview(self) -> Iterator[Overview]:
        # The lock first: a transaction that began before its turn would set the mirror back.
        if not self._lock.acquire(timeout=_PATIENCE_SECONDS):
            raise DatabaseAway(f"reading the fleet from {self._database.name} takes too long")
        try:
            with self._database.read() as connection:
                now, settings = self._clock(), load_settings(connection)
                days = self._recent_days(connection, now, settings)
                self._roster.set_stale_until(now - settings.stale_after)
                self._catch_up(connection, days)
                yield Overview(connection, now, self._roster, self._packages, days.days(now, settings))
        finally:
            self._lock.release()

    def _recent_days(self, connection: Connection, now: datetime, settings: Settings) -> RecentDays:
        days = self._days
        if days is None or (days.today, days.stale_after) != (now.date(), settings.stale_after):
            days = RecentDays(now, settings.stale_after)
            for ids in _portions(list(self._roster.machines)):
                for id, codes in days.fetch(connection, ids).items():
                    if codes:  # none for a machine that has just been deleted
                        days.put(self._roster.machines[id], codes)
            self._days = days
        return days

    def _catch_up(self, connection: Connection, days: RecentDays) -> None:
        stored = tuple(int(value or 0) for value in connection.execute(_CHECKSUMS).one())
        if stored != self._checksums() and self._newest_report:
            reported = set(connection.scalars(_REPORTED_SINCE, {"newest": self._newest_report}))
            self._load(connection, days, list(reported))
        # Also after a deletion, and when PostgreSQL has committed a lower id after a higher one.
        if stored != self._checksums():
            current = dict(connection.execute(_CURRENT_REPORTS).all())
            for id in self._roster.machines.keys() - current:
                self._packages.set_pending(self._remove(id).host, ())
                days.remove(id)
            known = {id: machine.report_id for id, machine in self._roster.machines.items()}
            self._load(connection, days, [id for id in current if current[id] != known.get(id)])
            self._newest_report = max(current.values(), default=0)

    def _checksums(self) -> tuple[int, ...]:
        return len(self._roster.machines), self._id_sum, self._report_sum

    def _load(self, connection: Connection, days: RecentDays, changed: Sequence[int]) -> None:
        for ids in _portions(changed):
            # All reading comes first, so that a lost connection leaves no machine half changed.
            fresh = [self._machine(*row) for row in connection.execute(_MACHINES, {"ids": ids})]
            stirred = [machine.id for machine in fresh if self._pending_may_differ(machine)]
            pending = _pending_of(connection, stirred)
            codes = days.fetch(connection, ids)
            for machine in sorted(fresh):
                if machine.id in self._roster.machines:
                    self._remove(machine.id)
                self._add(machine)
                days.put(machine, codes[machine.id])
                if machine.id in pending:
                    self._packages.set_pending(machine.host, pending[machine.id])

    def _machine(self, hostname_key: str, id: int, *rest: Any) -> Machine:
        known = self._roster.machines.get(id)
        machine = Machine(known.host if known else (hostname_key, id), id, *rest)
        return machine._replace(tags=tuple(map(sys.intern, machine.tags)))

    def _pending_may_differ(self, machine: Machine) -> bool:
        """A failed check keeps what was pending before it, so there the body alone does not tell."""
        known = self._roster.machines.get(machine.id)
        return known is None or known.body_id != machine.body_id or machine.check_failed

    def _add(self, machine: Machine) -> None:
        self._roster.add(machine)
        self._id_sum += machine.id
        self._report_sum += machine.report_id
        self._newest_report = max(self._newest_report, machine.report_id)

    def _remove(self, machine_id: int) -> Machine:
        machine = self._roster.remove(machine_id)
        self._id_sum -= machine.id
        self._report_sum -= machine.report_id
        return machine


def _pending_of(connection: Connection, ids: Sequence[int]) -> dict[int, list[Pending]]:
    pending: dict[int, list[Pending]] = {id: [] for id in ids}
    if ids:
        for row in connection.execute(_PENDING, {"ids": ids}).all():
            pending[row[0]].append(row[1:])
    return pending


def _portions(ids: Sequence[int]) -> Iterator[Sequence[int]]:
    return (ids[start : start + _AT_ONCE] for start in range(0, len(ids), _AT_ONCE))
