"""The time by which alerts go: the seconds for which any receiver has been listening.

It stands still in an outage and never runs back, so neither an outage nor a wrong clock makes a machine
silent, holds back an alert or lets one expire.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from pydantic import TypeAdapter
from sqlalchemy import BindParameter, Connection, Double, bindparam, select

from server_stub.fleet.settings import load_settings, save_values
from server_stub.store.tables import settings

DAY = 86_400
_NAME = "alerting"

# Statements that run at every look are built once, with these. `Moment.parameters` gives their values.
LISTENED: BindParameter[float] = bindparam("listened", type_=Double())
STALE_AFTER: BindParameter[float] = bindparam("stale_after", type_=Double())
FOLLOW_UP_PAUSE: BindParameter[float] = bindparam("follow_up_pause", type_=Double())


class Moment(NamedTuple):
    clock: datetime
    listened: float
    stale_after: float

    @property
    def follow_up_pause(self) -> float:
        return min(self.stale_after, DAY)

    @property
    def parameters(self) -> dict[str, float]:
        return {each.key: getattr(self, each.key) for each in (LISTENED, STALE_AFTER, FOLLOW_UP_PAUSE)}


@dataclass
class Timers:
    """Shared by all receivers, and stored as JSON, so a new field needs a default."""

    clock: datetime
    listened: float = 0
    window_opened: float | None = 0
    last_change: float = 0
    last_look: float = 0
    last_follow_up: float = -DAY
    size_of_ratings: int = 0


_STORED = TypeAdapter(Timers)


def read_timers(connection: Connection, now: datetime, running_since: datetime) -> tuple[Timers, Moment]:
    """The timers as stored, and the present. This receiver has run since then without saving them."""
    stored = connection.scalar(select(settings.c.value).where(settings.c.name == _NAME))
    timers = _STORED.validate_json(stored) if stored else Timers(running_since)
    stale_after = load_settings(connection).stale_after.total_seconds()
    passed = (now - max(timers.clock, running_since)).total_seconds()
    # A longer step is a jump of the clock, a suspended host or a database that was away.
    longest_step = max(stale_after / 4, 60)
    return timers, Moment(now, timers.listened + min(max(passed, 0), longest_step), stale_after)


def save_timers(connection: Connection, timers: Timers, now: Moment) -> None:
    timers.clock, timers.listened = now.clock, now.listened
    save_values(connection, {_NAME: _STORED.dump_json(timers).decode()})
