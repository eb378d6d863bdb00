"""A report's date in history, which neither its host's clock nor the receiver's may spoil for good."""

from datetime import datetime, timedelta

from sqlalchemy import Connection, func, select

from server_stub.fleet.believed_time import JUMP, believed_time
from server_stub.fleet.redating import pull_back, push_forward
from server_stub.fleet.reports import LONG_BEFORE
from server_stub.ingest.submission import Submission
from server_stub.store.columns import AnyRow
from server_stub.store.tables import reports

ONE_DELIVERY = timedelta(minutes=15)  # an agent sends its backlog and its fresh report within this time
_SAME_LAG = timedelta(minutes=2)
_LONGEST_BACKLOG = timedelta(days=250)  # what an outbox holds at the timer's pace


def date_report(connection: Connection, machine: AnyRow, new: Submission) -> datetime:
    """Its timestamp, held between the date before it and its arrival.
    Where it shows that a clock was wrong, the dates before it are corrected first."""
    now, previous = new.received_at, machine.dated_at
    dated_at: datetime = min(new.timestamp, now)
    if machine.report_id is None:
        return new.timestamp if _host_knows_better(connection, new) else dated_at
    if max(previous, machine.last_report_at) - now > JUMP:
        if _receiver_is_behind(connection, machine, new):
            dated_at = new.timestamp
        else:
            pull_back(connection, machine.id, now)
            previous = min(previous, now)
    elif _host_was_behind(connection, machine, new):
        if (error := machine.last_report_at - previous) > LONG_BEFORE:
            push_forward(connection, machine.id, machine.last_report_at - ONE_DELIVERY, error)
            previous = machine.last_report_at
        if _lags_as_before(machine, new):
            dated_at = now
    elif new.follows(machine.run) and new.timestamp < machine.checked_at:  # the host's clock was set back
        dated_at = now
    return max(dated_at, previous)


def _host_knows_better(connection: Connection, new: Submission) -> bool:
    """Whether the host's clock is far ahead of the receiver's, and has the receiver's records on its side."""
    return new.timestamp - new.received_at > JUMP and _known_time(connection, new) - new.received_at > JUMP


def _known_time(connection: Connection, new: Submission) -> datetime:
    return believed_time(connection) or new.token.issued_at


def _receiver_is_behind(connection: Connection, machine: AnyRow, new: Submission) -> bool:
    """The machine's history lies in the future: either the clock was ahead then, or it is behind now."""
    now = new.received_at
    if _known_time(connection, new) - now > JUMP or new.timestamp >= machine.dated_at > now + JUMP:
        return True
    ahead = reports.c.machine_id == machine.id, reports.c.dated_at > now + JUMP
    first = connection.scalar(select(func.min(reports.c.dated_at)).where(*ahead))
    return bool(first and machine.dated_at - first > first - now)  # no stray dates, but the history itself


def _host_was_behind(connection: Connection, machine: AnyRow, new: Submission) -> bool:
    """An old timestamp may be a backlog's. But a backlog ends in a fresh report, and here none came."""
    lag = machine.last_report_at - machine.checked_at
    if lag <= LONG_BEFORE or new.received_at - machine.last_report_at <= ONE_DELIVERY:
        return False
    none_between = new.follows(machine.run) or lag > _LONGEST_BACKLOG
    if not (_lags_as_before(machine, new) or (none_between and new.timestamp > machine.last_report_at)):
        return False
    believed = believed_time(connection)  # a receiver that is ahead sees the same lag
    return not believed or new.received_at - believed <= JUMP


def _lags_as_before(machine: AnyRow, new: Submission) -> bool:
    lag: timedelta = machine.last_report_at - machine.checked_at
    return abs(new.received_at - new.timestamp - lag) <= _SAME_LAG
