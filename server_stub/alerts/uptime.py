"""The time by which alerts go: the seconds for which any receiver has been running.

It stands still in an outage and never runs back, so neither an outage nor a wrong clock makes a machine
silent, holds back an alert or lets one expire.
"""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from pydantic import TypeAdapter
from sqlalchemy import Connection, exists, select

from server_stub.fleet.dates import JUMP, trusted_time
from server_stub.store.settings import load_settings, load_value, save_values
from server_stub.store.tables import machines

DAY = 86_400
WEEK = 7 * DAY
_NAME = "alerting"


class Moment(NamedTuple):
    clock: datetime
    uptime: float
    stale_after: float
    sure: datetime
    """The time for deadlines and exceptions: the clock's, unless it has jumped away from every host's."""

    @property
    def follow_up_pause(self) -> float:
        return min(self.stale_after, DAY)


@dataclass
class Timers:
    """Shared by all receivers, and stored as JSON, so a new field needs a default."""

    clock: datetime
    listened: float = 0  # the uptime
    window_opened: float | None = 0
    last_change: float = 0
    last_look: float = 0
    last_follow_up: float = -DAY  # for an audience that is not among the next
    follow_ups: dict[str, float] = field(default_factory=dict)
    refilled_at: dict[str, float] = field(default_factory=dict)  # when a team's allowance is whole again
    held_since: dict[str, float] = field(default_factory=dict)
    behind_since: float | None = None


_STORED = TypeAdapter(Timers)


def read_timers(connection: Connection, now: datetime, running_since: datetime) -> tuple[Timers, Moment]:
    """The timers as stored, and the present. This receiver has run since then without saving them."""
    stored = load_value(connection, _NAME)
    timers = _STORED.validate_json(stored) if stored else Timers(running_since)
    stale_after = load_settings(connection).stale_after.total_seconds()
    passed = (now - max(timers.clock, running_since)).total_seconds()
    # A longer step is a jump of the clock, a suspended host or a database that was away.
    longest_step = max(stale_after / 4, 60)
    sure = trusted_time(connection) or now
    confirmed = exists().where(machines.c.checked_at.between(now - JUMP, now + JUMP))
    if abs(now - sure) <= JUMP or connection.scalar(select(confirmed)):
        sure = now
    return timers, Moment(now, timers.listened + min(max(passed, 0), longest_step), stale_after, sure)


def save_timers(connection: Connection, timers: Timers, now: Moment) -> None:
    timers.clock, timers.listened = now.clock, now.uptime
    save_values(connection, {_NAME: _STORED.dump_json(timers).decode()})
