"""The one rule for time: history runs forward, and never past the present.

A report is dated by its timestamp, held between its machine's date before it and its arrival. Where a later
report or the clock shows that a date was wrong, it is moved.

Nothing tells a wrong clock from a long outage. So the receiver keeps a trusted time: after a jump it goes on
from where it was, at the clock's pace, until the clock returns to it or has run for a week. It decides which
of two clocks is wrong, and nothing is deleted by a later time.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

from pydantic import TypeAdapter
from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    and_,
    exists,
    func,
    select,
    true,
    type_coerce,
    union,
)

from protocol.duration import rough_duration
from server_stub.fleet.reports import LONG_BEFORE
from server_stub.fleet.tokens import find_tokens
from server_stub.store.columns import AnyRow
from server_stub.store.database import Database
from server_stub.store.settings import load_settings, load_value, save_values
from server_stub.store.tables import findings, machines, patches, reports, tokens

JUMP = timedelta(hours=25)  # a smaller error heals within that time
ONE_DELIVERY = timedelta(minutes=15)  # an agent sends its backlog and its fresh report within this time
_PROBATION = timedelta(days=7)
_LONGEST_BACKLOG = timedelta(days=360)  # an outbox holds less, at the timer's pace
_SAME_LAG = timedelta(minutes=2)
_WRITTEN = datetime(2026, 1, 1, tzinfo=timezone.utc)  # a clock that shows less is never right
_SETTING = "believed_time"
_OF_FINDINGS = (
    *findings.c["first_seen_at", "resolved_at", "security_since", "critical_since", "offered_since"],
    *patches.c["first_seen_at", "fixed_at"],
)
_OF_MACHINE = machines.c["created_at", "last_report_at", "dated_at", "cloned_at", "suspected_since"]


class _Reading(NamedTuple):
    trusted: datetime
    clock: datetime
    steady_since: datetime
    last_report: int  # the newest when the clock was last not behind


_STORED = TypeAdapter(_Reading)


def trusted_time(connection: Connection) -> datetime | None:
    """As of the last `check_clock`."""
    stored = load_value(connection, _SETTING)
    return _STORED.validate_json(stored).trusted if stored else None


def check_clock(database: Database, now: datetime) -> datetime:
    """Records this reading, and mends what a wrong clock stamped. Gives the latest time that is sure."""
    with database.write() as connection:
        trusted = _follow(connection, now)
        if trusted <= now:  # while the clock may be behind, what lies in its future may be right
            timed = select(findings.c.machine_id).where(
                ~findings.c.closed, findings.c.security_since > now + JUMP
            )
            ahead = union(select(machines.c.id).where(machines.c.last_report_at > now + JUMP), timed)
            _pull_back(connection, connection.scalars(ahead).all(), trusted)
            for token in find_tokens(connection, tokens.c.issued_at > now + JUMP):
                expires_at = token.expires_at and trusted + (token.expires_at - token.issued_at)
                moved = tokens.update().values(issued_at=trusted, expires_at=expires_at)
                connection.execute(moved.where(tokens.c.id == token.id))
    return min(now, trusted)


def describe_doubt(sure: datetime) -> str:
    return (
        f"The clock has jumped ahead, or the receiver was off. For {rough_duration(_PROBATION)}, deleting "
        f"counts the time on from {sure:%Y-%m-%d %H:%M} UTC instead. If the clock is wrong, set it."
    )


def _follow(connection: Connection, now: datetime) -> datetime:
    newest = connection.scalar(select(func.max(reports.c.id))) or 0
    if stored := load_value(connection, _SETTING):
        trusted, clock, steady_since, last_report = _STORED.validate_json(stored)
    else:
        trusted = clock = steady_since = connection.scalar(select(func.max(machines.c.last_report_at))) or now
        last_report = newest
    # Short enough that an outage which passes for none cannot make a live machine look gone.
    forget_after = load_settings(connection).forget_after
    jump = min(JUMP, max(forget_after / 4, timedelta(seconds=4))) if forget_after else JUMP
    if abs(now - clock) <= jump:
        trusted += now - clock
    else:
        steady_since = now
        if trusted - clock > jump and now > clock:  # what arrived meanwhile would pass for long silent
            for arrival, id in (
                (machines.c.last_report_at, machines.c.report_id),
                reports.c["received_at", "id"],
            ):
                stamped = arrival.table.update().where(id > last_report, arrival <= clock + jump)
                connection.execute(stamped.values({arrival: trusted}))
    if abs(now - trusted) <= jump or (now - steady_since >= _PROBATION and now > _WRITTEN):
        trusted = now
    reading = _Reading(trusted, now, steady_since, newest if trusted <= now else last_report)
    save_values(connection, {_SETTING: _STORED.dump_json(reading).decode()})
    return trusted


def date_report(
    connection: Connection,
    machine: AnyRow,
    made: datetime,
    now: datetime,
    *,
    follows: bool,
    issued_at: datetime,
) -> datetime:
    """`follows` says that the host made no report in between. `issued_at` is its token's."""
    previous, date = machine.dated_at, min(made, now)
    trusted = trusted_time(connection)
    is_behind, is_ahead = (trusted or issued_at) - now > JUMP, now - (trusted or now) > JUMP
    if now - made > _LONGEST_BACKLOG and not is_ahead:
        date = now
    if not machine.report_id:
        return made if is_behind and made - now > JUMP else date
    if max(previous, machine.last_report_at) - now > JUMP:  # the clock was ahead then, or is behind now
        if is_behind or made >= previous > now + JUMP:
            return max(made, previous)
        _pull_back(connection, [machine.id], now)
        return max(date, min(previous, now))
    # An old timestamp may be a backlog's. But a backlog ends in a fresh report, and here none came.
    lag = machine.last_report_at - machine.checked_at
    same_lag = abs(now - made - lag) <= _SAME_LAG
    none_came = lag > LONG_BEFORE and now - machine.last_report_at > ONE_DELIVERY and not is_ahead
    if none_came and (same_lag or (follows and made > machine.last_report_at)):
        if machine.last_report_at - previous > LONG_BEFORE:
            _push_forward(connection, machine)
        return max(now if same_lag else date, machine.last_report_at, previous)
    return max(now if follows and made < machine.checked_at else date, previous)


def _pull_back(connection: Connection, ids: Sequence[int], limit: datetime) -> None:
    """Every later time becomes `limit`. But an arrival becomes its report's timestamp where history believes
    that, or the gap would pass for a host whose clock is behind."""
    for id in ids:
        for arrival, made in (
            reports.c["received_at", "timestamp"],
            machines.c["last_report_at", "checked_at"],
        ):
            _set(connection, id, arrival, made, arrival > limit, made == made.table.c.dated_at)
        for column in (*reports.c["dated_at", "received_at"], *_OF_FINDINGS, *_OF_MACHINE):
            _set(connection, id, column, limit, column > limit)
        note_changed_history(connection, id)


def _push_forward(connection: Connection, machine: AnyRow) -> None:
    """Dates the last delivery by its arrival, and with it what it found and ended."""
    error = (machine.last_report_at - machine.dated_at) // timedelta(microseconds=1)
    moved = reports.c.received_at >= machine.last_report_at - ONE_DELIVERY
    before = connection.scalar(
        select(func.max(reports.c.dated_at)).where(reports.c.machine_id == machine.id, ~moved)
    )

    def in_delivery(column: Column[Any]) -> ColumnElement[bool]:
        only: ColumnElement[bool] = (
            moved if column.table is reports else column > before if before else true()
        )
        return and_(only, column <= machine.dated_at)

    # A deadline moves with its start.
    dates = {column: column for column in (reports.c.dated_at, *_OF_FINDINGS)}
    for column, date in {patches.c.due_at: patches.c.first_seen_at, **dates}.items():
        _set(connection, machine.id, column, type_coerce(column, BigInteger) + error, in_delivery(date))
    its_own = (patches.c[name] == findings.c[name] for name in ("machine_id", "checker", "package"))
    late = exists().where(
        *its_own, patches.c.fixed_at == findings.c.resolved_at, patches.c.fixed_at > patches.c.due_at
    )
    _set(connection, machine.id, findings.c.on_time, False, findings.c.on_time, late)
    note_changed_history(connection, machine.id)


def note_changed_history(connection: Connection, machine_id: int) -> None:
    """The trend otherwise takes it that the days before today stand."""
    _set(connection, machine_id, machines.c.history_version, machines.c.history_version + 1)


def _set(
    connection: Connection, id: int, column: Column[Any], value: object, *only: ColumnElement[bool]
) -> None:
    owner = machines.c.id if column.table is machines else column.table.c.machine_id
    connection.execute(column.table.update().where(owner == id, *only).values({column: value}))
