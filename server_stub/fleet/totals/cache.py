"""Following the database, which other receivers and the commands change too."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any

from sqlalchemy import Connection, Text, bindparam, cast, func, select

from server_stub.clock import Clock
from server_stub.fleet.machines import CLONED
from server_stub.fleet.settings import Settings, load_settings
from server_stub.fleet.status import recent
from server_stub.fleet.totals.machine_index import Machine, MachineIndex
from server_stub.fleet.totals.packages import Packages
from server_stub.fleet.totals.recent_days import RecentDays
from server_stub.fleet.trend import Day
from server_stub.portions import portions
from server_stub.problems import DatabaseAway
from server_stub.store.columns import AnySelect
from server_stub.store.database import Database
from server_stub.store.tables import machines, pending_updates, reports

_AT_ONCE = 250
_ROWS_AT_ONCE = 20_000
_PATIENCE_SECONDS = 30
_WATCHED = 1000  # the last report ids, among which a late commit is noticed at once

_ARRIVED = select(reports.c.machine_id, reports.c.id).where(reports.c.id > bindparam("after"))
_COUNTS = select(
    select(func.count()).select_from(machines).scalar_subquery(),
    select(func.count()).where(reports.c.id > bindparam("after")).scalar_subquery(),
)
_EXPLOITED_IDS = select(func.coalesce(func.sum(machines.c.id), 0)).where(machines.c.exploited)
_CURRENT_REPORTS = select(*machines.c["id", "report_id", "history_version", "exploited"]).order_by(
    machines.c.hostname_key
)
_MACHINES = select(
    machines.c.hostname_key, *machines.c[Machine._fields[1:-3]], CLONED, machines.c.tags
).where(machines.c.id.in_(bindparam("ids")))
_UPDATE = pending_updates.c["name", "checker", "type", "priority", "current_version", "new_version"]


@dataclass(frozen=True)
class Snapshot:
    """The fleet as `connection` sees it. Take what is needed before the block ends."""

    connection: Connection
    now: datetime
    index: MachineIndex
    trend: list[Day]
    packages: Callable[[], Packages]  # counted only when asked for, which can take seconds


class TotalsCache:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._lock = threading.Lock()
        self._index = MachineIndex()
        self._packages = Packages()
        self._uncounted: dict[int, str] = {}  # the machines that `_packages` is behind on, with their keys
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
                self._index.set_recent(*recent(now, settings.stale_after))
                if thorough or not self._follow(connection, days):
                    self._compare(connection, days)
                trend = days.days(self._index, now, settings)
                yield Snapshot(connection, now, self._index, trend, partial(self._all_packages, connection))
        finally:
            self._lock.release()

    def catch_up(self) -> None:
        """Counts packages a few machines at a time, so that other pages are answered in between."""
        with self.snapshot(thorough=True):
            rounds = len(self._uncounted)  # at most, or steady reports could keep this going
        while rounds and self._uncounted:
            rounds -= 1
            time.sleep(0.005)  # the lock has no queue
            with self.snapshot() as snapshot:
                self._count_packages(snapshot.connection)

    def _all_packages(self, connection: Connection) -> Packages:
        while self._uncounted:
            self._count_packages(connection)
        return self._packages

    def _count_packages(self, connection: Connection) -> None:
        hosts, rows = {}, 0
        for id, key in islice(self._uncounted.items(), _AT_ONCE):
            hosts[id] = key
            rows += machine.total_updates if (machine := self._index.machines.get(id)) else 0
            if rows > _ROWS_AT_ONCE:
                break
        if hosts:
            with connection.execute(_pending(connection), {"ids": list(hosts)}) as pending:
                self._packages.replace(hosts, pending)
        for id in hosts:
            del self._uncounted[id]

    def _recent_days(self, connection: Connection, now: datetime, settings: Settings) -> RecentDays:
        days = self._days
        if days is None or (days.today, days.stale_after) != (now.date(), settings.stale_after):
            days = RecentDays(now, settings.stale_after)
            for ids in portions(list(self._index.machines), _AT_ONCE):
                for id, codes in days.fetch(connection, ids).items():
                    if codes:  # none for a machine that has just been deleted
                        days.put(self._index.machines[id], codes)
            self._days = days
        return days

    def _follow(self, connection: Connection, days: RecentDays) -> bool:
        """Takes in the newer reports. False if the counts show that more has happened: a machine was
        deleted, a feed has changed, or PostgreSQL has committed a lower id after a higher one."""
        if not self._newest_report:
            return False
        arrived = connection.execute(_ARRIVED, {"after": self._newest_report}).all()
        reported = list({row.machine_id for row in arrived})
        self._load(connection, days, reported)
        expected = len(self._index.machines), self._watched_reports + len(arrived)
        if _counts(connection, self._newest_report) != expected:
            return False
        if connection.scalar(_EXPLOITED_IDS) != self._index.exploited_ids:
            return False
        if reported:
            self._move_on(connection, max(row.id for row in arrived))
        return True

    def _compare(self, connection: Connection, days: RecentDays) -> None:
        gone, changed = set(self._index.machines), []
        for id, *state in connection.execute(_CURRENT_REPORTS):
            known = self._index.machines.get(id)
            if known is None or [known.report_id, known.history_version, known.exploited] != state:
                changed.append(id)
            gone.discard(id)
        for id in gone:
            self._uncounted[id] = self._index.remove(id).host[0]
            days.remove(id)
        self._load(connection, days, changed)
        self._move_on(connection, connection.scalar(select(func.max(reports.c.id))) or 0)

    def _move_on(self, connection: Connection, newest: int) -> None:
        _, self._watched_reports = _counts(connection, newest)
        self._newest_report = newest

    def _load(self, connection: Connection, days: RecentDays, changed: Sequence[int]) -> None:
        for ids in portions(changed, _AT_ONCE):
            # All reading comes first, so that a lost connection leaves no machine half changed.
            fresh = [self._machine(*row) for row in connection.execute(_MACHINES, {"ids": ids})]
            for machine in fresh:
                self._note_changes(machine, days)
            codes = days.fetch(connection, ids)
            for machine in sorted(fresh):
                if machine.id in self._index.machines:
                    self._index.remove(machine.id)
                self._index.add(machine)
                days.put(machine, codes[machine.id])

    def _machine(self, hostname_key: str, id: int, hostname: str, *rest: Any) -> Machine:
        """Equal values are shared, which saves megabytes in a large fleet."""
        known = self._index.machines.get(id)
        host = known.host if known else (hostname_key, id)
        return Machine(host, host[1], host[0] if hostname == hostname_key else hostname, *rest)

    def _note_changes(self, machine: Machine, days: RecentDays) -> None:
        """A failed check or a clone keeps what was pending before, so there the body alone does not tell."""
        known = self._index.machines.get(machine.id)
        if known is None or known.history_version != machine.history_version:
            days.doubt(machine.id)
        elif known.body_id == machine.body_id and not (machine.check_failed or machine.cloned):
            return
        self._uncounted[machine.id] = machine.host[0]


def _counts(connection: Connection, newest_report: int) -> tuple[int, ...]:
    """Of the machines, and of the watched and newer reports."""
    return tuple(connection.execute(_COUNTS, {"after": newest_report - _WATCHED}).one())


def _pending(connection: Connection) -> AnySelect:
    """The rows that `Packages.replace` takes, for the machines in `ids`."""
    id = pending_updates.c.machine_id
    if connection.dialect.name == "sqlite":
        ids = func.group_concat(id.distinct())
    else:
        ids = func.string_agg(cast(id, Text).distinct(), ",")
    listed = id.in_(bindparam("ids")), pending_updates.c.resolved_at.is_(None), ~pending_updates.c.ignored
    return select(ids, *_UPDATE).where(*listed).group_by(*_UPDATE).execution_options(yield_per=1000)
