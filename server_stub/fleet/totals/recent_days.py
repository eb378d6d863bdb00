"""The last days of `trend.daily_counts`, corrected for each machine that changes."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, timedelta

from sqlalchemy import Connection, bindparam, select

from server_stub.fleet.settings import Settings
from server_stub.fleet.status import counted_as
from server_stub.fleet.totals.machine_index import Machine, MachineIndex
from server_stub.fleet.trend import Day, state_on
from server_stub.store.tables import machines

DAYS = 30
_STATES = (None, *Day._fields[1:])
_CODES = {state: code for code, state in enumerate(_STATES)}


class RecentDays:
    """Good for one UTC day and one `stale_after`."""

    def __init__(self, now: datetime, stale_after: timedelta) -> None:
        self.today = now.date()
        self.stale_after = stale_after
        self._past = [self.today - timedelta(days=back) for back in range(DAYS - 1, 0, -1)]
        self._states = [state_on(day, stale_after) for day in self._past]
        self._counts = [[0] * len(_STATES) for _ in self._past]
        self._codes_of: dict[int, bytes] = {}
        self._known_until: dict[int, datetime] = {}

    def doubt(self, machine_id: int) -> None:
        """For a machine whose past has changed."""
        self._known_until.pop(machine_id, None)

    def fetch(self, connection: Connection, ids: Sequence[int]) -> dict[int, bytes]:
        """For `put`. History only grows at its end, so the days before a machine's known report stand."""
        since = min(self._known_until[id].date() if id in self._known_until else date.min for id in ids)
        kept = bisect_left(self._past, since)
        known = {id: self._codes_of.get(id, b"")[:kept] for id in ids}
        if kept < len(self._past):
            asked = select(machines.c.id, *self._states[kept:]).where(machines.c.id.in_(bindparam("ids")))
            for id, *states in connection.execute(asked, {"ids": ids}):
                known[id] += bytes(_CODES[state] for state in states)
        return known

    def put(self, machine: Machine, codes: bytes) -> None:
        self.remove(machine.id)
        self._codes_of[machine.id] = codes
        self._count(codes, 1)
        self._known_until[machine.id] = machine.dated_at

    def remove(self, machine_id: int) -> None:
        self.doubt(machine_id)
        if codes := self._codes_of.pop(machine_id, None):
            self._count(codes, -1)

    def days(self, index: MachineIndex, now: datetime, settings: Settings) -> list[Day]:
        """Leaves out the days that pruning may have changed."""
        today: Counter[str] = Counter()
        for shelf, held in index.matching().items():
            today[counted_as(shelf.status, shelf.check_failed, shelf.cloned)] += len(held)
        past = (Day(day, *counts[1:]) for day, counts in zip(self._past, self._counts, strict=True))
        first = (now - settings.keep).date()
        return [*(day for day in past if day.day >= first), Day(self.today, **today)]

    def _count(self, codes: bytes, change: int) -> None:
        for counts, code in zip(self._counts, codes, strict=True):
            counts[code] += change
