"""Machines by status for each day, from the dates that history gives their reports."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, timezone
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, ScalarSelect, case, func, select

from server_stub.fleet.machines import ACTIVE
from server_stub.fleet.status import machine_counted_as
from server_stub.store.settings import load_settings
from server_stub.store.tables import machines, reports


class Day(NamedTuple):
    """Each machine that had reported by then is in one count.
    `check_failed` and `cloned` would otherwise be `ok`."""

    day: date
    security: int = 0
    stale: int = 0
    check_failed: int = 0
    updates: int = 0
    ok: int = 0
    cloned: int = 0


def daily_counts(
    connection: Connection, first: date, last: date, now: datetime, *only: ColumnElement[bool]
) -> Iterator[Day]:
    """At the end of each UTC day, or now for today; none after it. `only` are conditions on `machines`."""
    stale_after = load_settings(connection).stale_after
    for number in range(first.toordinal(), min(last, now.date()).toordinal() + 1):
        day = date.fromordinal(number)
        on_day = machine_counted_as(connection, now) if day == now.date() else state_on(day, stale_after)
        there = ACTIVE | (machines.c.retired_at > datetime.combine(day, time.max, timezone.utc))
        state = select(on_day.label("state")).select_from(machines).where(there, *only).subquery().c.state
        counted = connection.execute(select(state, func.count()).group_by(state))
        yield Day(day, **{name: count for name, count in counted if name})


def state_on(day: date, stale_after: timedelta) -> ScalarSelect[str]:
    """For a row of `machines`, the field of `Day` that counts it on a past day, or null if none does."""
    midnight = datetime.combine(day + timedelta(days=1), time(), timezone.utc)
    earliest = datetime.min.replace(tzinfo=timezone.utc)
    state = case(
        (reports.c.dated_at <= midnight - min(stale_after, midnight - earliest), "stale"),
        (reports.c.has_security, "security"),
        (reports.c.total_updates > 0, "updates"),
        (reports.c.check_failed, "check_failed"),
        (reports.c.cloned, "cloned"),
        else_="ok",
    )
    return (
        select(state)
        .where(reports.c.machine_id == machines.c.id, reports.c.dated_at < midnight)
        .order_by(reports.c.dated_at.desc(), reports.c.id.desc())
        .limit(1)
        .correlate(machines)
        .scalar_subquery()
    )


class RecentDays:
    """The dashboard's last 30 days. Those before today are counted again only when history has changed."""

    def __init__(self) -> None:
        self._past: tuple[object, list[Day]] = None, []

    def days(self, connection: Connection, now: datetime) -> list[Day]:
        """Leaves out those that pruning may have changed."""
        settings, today = load_settings(connection), now.date()
        sums = select(func.count(), *map(func.sum, machines.c["id", "history_version"]))
        version = today, settings, tuple(connection.execute(sums).one())
        counted, past = self._past
        if counted != version:
            first = max(today - timedelta(days=29), (now - settings.keep).date())
            past = list(daily_counts(connection, first, today - timedelta(days=1), now))
            self._past = version, past
        return [*past, *daily_counts(connection, today, today, now)]
