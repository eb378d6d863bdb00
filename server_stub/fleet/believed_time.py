"""The time by which the receiver deletes things: its clock's, unless that has just jumped.

Nothing tells a wrong clock from a long outage. So after a jump the believed time goes on from where it was,
at the clock's pace, until the clock returns to it or has run for a week without another jump.
"""

from datetime import datetime, timedelta, timezone
from typing import NamedTuple

from pydantic import TypeAdapter
from sqlalchemy import Connection, func, select

from server_stub.fleet.settings import load_settings, save_values
from server_stub.store.tables import machines, reports, settings

JUMP = timedelta(hours=25)  # a smaller error heals within that time
PROBATION = timedelta(days=7)
_WRITTEN = datetime(2026, 1, 1, tzinfo=timezone.utc)  # a clock that shows less is never right
_NAME = "believed_time"


class _Record(NamedTuple):
    believed: datetime
    clock: datetime  # when it was last read
    steady_since: datetime
    last_report: int  # the newest when the clock was last not behind


_STORED = TypeAdapter(_Record)


def believed_time(connection: Connection) -> datetime | None:
    """As of the last `follow_clock`."""
    record = _load(connection)
    return record.believed if record else None


def follow_clock(connection: Connection, now: datetime) -> datetime:
    """Records this reading of the clock. Gives the believed time, which is `now` if the clock is believed."""
    if not (record := _load(connection)):
        start = connection.scalar(select(func.max(machines.c.last_report_at))) or now
        record = _Record(start, start, start, _newest_report(connection))
    believed, clock, steady_since, last_report = record
    jump = _smallest_jump(connection)
    if abs(now - clock) <= jump:
        believed += now - clock
    else:
        if believed - clock > jump and now > clock:
            _lift_arrivals(connection, last_report, clock + jump, believed)
        steady_since = now
    if abs(now - believed) <= jump or (now - steady_since >= PROBATION and now > _WRITTEN):
        believed = now
    if believed <= now:
        last_report = _newest_report(connection)
    record = _Record(believed, now, steady_since, last_report)
    save_values(connection, {_NAME: _STORED.dump_json(record).decode()})
    return believed


def _lift_arrivals(connection: Connection, last_report: int, until: datetime, believed: datetime) -> None:
    """What arrived by a clock that was behind would otherwise pass for long silent, and be forgotten."""
    stamped = machines.c.report_id > last_report, machines.c.last_report_at <= until
    connection.execute(
        machines.update()
        .where(*stamped)
        .values(last_report_at=believed, history_version=machines.c.history_version + 1)
    )
    stamped = reports.c.id > last_report, reports.c.received_at <= until
    connection.execute(reports.update().where(*stamped).values(received_at=believed))


def _smallest_jump(connection: Connection) -> timedelta:
    """Short enough that an outage which passes for none cannot make a live machine look gone."""
    forget_after = load_settings(connection).forget_after
    return min(JUMP, max(forget_after / 4, timedelta(seconds=4))) if forget_after else JUMP


def _newest_report(connection: Connection) -> int:
    return connection.scalar(select(func.max(reports.c.id))) or 0


def _load(connection: Connection) -> _Record | None:
    stored = connection.scalar(select(settings.c.value).where(settings.c.name == _NAME))
    return _STORED.validate_json(stored) if stored else None
