"""By when a finding must be patched. The conditions are on `findings` joined with `fixes`."""

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import BigInteger, ColumnElement, Connection, and_, case, exists, func, type_coerce

from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import LISTED, OPEN
from server_stub.store.columns import Time
from server_stub.store.settings import load_settings
from server_stub.store.tables import findings, fixes, machines

CLOCKS = "security_since", "critical_since"


def earlier(one: Any, other: Any) -> ColumnElement[datetime]:
    """`one` where `other` is null, as also with `later`."""
    return case((other < one, other), else_=one)


def later(one: Any, other: Any) -> ColumnElement[datetime]:
    return case((other > one, other), else_=one)


def _plus(time: ColumnElement[datetime], length: timedelta) -> ColumnElement[datetime]:
    return type_coerce(type_coerce(time, BigInteger) + length // timedelta(microseconds=1), Time)


_SECURITY, _CRITICAL = findings.c[CLOCKS]
_FIXABLE = later(_SECURITY, findings.c.offered_since)
_EXPLOITED = case((fixes.c.exploited_since.is_not(None), later(_FIXABLE, fixes.c.exploited_since)))
_URGENT = func.coalesce(earlier(_EXPLOITED, _CRITICAL), _CRITICAL)


class Deadlines:
    """A finding that becomes urgent keeps its former deadline if that comes sooner."""

    def __init__(self, connection: Connection) -> None:
        self._connection, settings = connection, load_settings(connection)
        self._shortest = min(settings.due_urgent, settings.due_security)
        usual, urgent = _plus(_SECURITY, settings.due_security), _plus(_URGENT, settings.due_urgent)
        self.due_at = earlier(usual, urgent)
        self.shown = case((LISTED & ~findings.c.ignored, self.due_at))  # what a host ignores is never due
        self.since = case((urgent <= usual, _URGENT), else_=_SECURITY)

    def passed_by(self, time: datetime) -> ColumnElement[bool]:
        """Also for what is accepted or ignored."""
        old_enough = ~findings.c.closed, time - self._shortest >= _SECURITY  # for the index
        is_fix = findings.c.security | (fixes.c.flaw_count > 0)
        return and_(OPEN, findings.c.fix_id == fixes.c.id, *old_enough, is_fix, self.due_at <= time)

    def overdue(self, now: datetime, within: timedelta = timedelta(0)) -> ColumnElement[bool]:
        return self.passed_by(now + within) & ~findings.c.ignored & ~accepted(self._connection, now)

    def has_overdue(self, now: datetime) -> ColumnElement[bool]:
        """Of a row of `machines`."""
        return exists().where(findings.c.machine_id == machines.c.id, self.overdue(now)).correlate(machines)
