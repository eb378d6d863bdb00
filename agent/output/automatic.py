"""What the host's automatic updates will and will not do, in words."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from protocol import CheckerResult
from protocol.report import AutomaticUpdates
from protocol.text import some_of

_ROUNDED_TO = 10  # minutes; a timer's random delay makes anything finer a false promise


class Remark(NamedTuple):
    text: str
    is_warning: bool = False


def automatic_remarks(entry: CheckerResult, now: datetime) -> Iterator[Remark]:
    """Days and times are those of the host's own zone."""
    if not (state := entry.automatic_updates):
        return
    if not state.enabled:
        yield Remark("automatic updates are off")
        return
    if state.failure:
        since = state.last_success_at and f"have failed since {_day(state.last_success_at, now)}"
        yield Remark(f"automatic updates {since or 'are failing'}: {state.failure}", is_warning=True)
    elif count := sum(bool(update.automatic) for update in entry.updates):
        yield Remark(
            f"{count} {'installs itself' if count == 1 else 'install themselves'} {_next(state, now)}"
        )
    elif entry.updates and all(update.automatic is False for update in entry.updates):
        yield Remark("automatic updates are on, but will install none of these")
    else:
        yield Remark("automatic updates are on")
    if names := [update.name for update in entry.ignored or () if update.automatic]:
        text = f"ignored here, but automatic updates will install all the same: {some_of(names, 5)}"
        yield Remark(text, is_warning=True)


def _next(state: AutomaticUpdates, now: datetime) -> str:
    if not state.next_run_at or not now < state.next_run_at < now + timedelta(days=366):
        return "with the next automatic run"
    time = state.next_run_at.astimezone() + timedelta(minutes=_ROUNDED_TO / 2)
    day = _day(time, now)
    return f"{'on ' * day[0].isdigit()}{day} at about {time:%H}:{time.minute - time.minute % _ROUNDED_TO:02}"


def _day(time: datetime, now: datetime) -> str:
    try:
        day, today = time.astimezone().date(), now.astimezone().date()
    except (OverflowError, ValueError):  # a checker's stand-in for "never"
        day, today = time.date(), now.date()
    near = {-1: "yesterday", 0: "today", 1: "tomorrow"}.get((day - today).days)
    return near or f"{day.day} {day:%B}{f' {day.year}' * (abs((day - today).days) > 300)}"
