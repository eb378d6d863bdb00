"""What state was each machine in?"""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, get_args

from sqlalchemy import Boolean, ColumnElement, cast, false, null, select
from sqlalchemy.sql.visitors import replacement_traverse

from protocol import Status
from protocol.text import plural
from server_stub.fleet.findings import EXPLOITED
from server_stub.fleet.machines import ACTIVE, CLONED
from server_stub.fleet.status import machine_status, trouble_rank
from server_stub.queries import period
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import HOSTNAME, TAG, count_machines, still_matching
from server_stub.store.rows import Rows, any_of
from server_stub.store.tables import machines, reports

_NO_PERIOD = timedelta(0), timedelta(days=1, microseconds=-1)
_SUMMARY = ("check_failed", "total_updates", "security_updates", "has_security")


def _rows(asked: Asked) -> Rows:
    status = machine_status(asked.connection, asked.end)
    rank = trouble_rank(status)
    report_id: ColumnElement[int] = machines.c.report_id
    exploited: ColumnElement[Any] = EXPLOITED
    if asked.end < asked.now:
        exploited = cast(null(), Boolean)  # history does not keep it
        status, rank, report_id = _in_history(status), _in_history(rank), _latest_report(asked)
    listed = select(
        machines.c.hostname,
        status.label("status"),
        *reports.c[_SUMMARY],
        machines.c.tags,
        reports.c.dated_at,
        reports.c.machine_id,
        reports.c.id.label("report_id"),
        reports.c.cloned,
        exploited.label("exploited"),
    ).join_from(machines, reports, reports.c.id == report_id)
    listed = listed.where(
        asked.where(HOSTNAME, TAG), any_of("status", asked.values.get("status", ()), status.__eq__)
    )
    listed = listed.where(ACTIVE | (machines.c.retired_at > asked.end))
    if start := _start(asked):
        listed = listed.where(reports.c.dated_at >= start)
    sortable = {
        "hostname": machines.c.hostname_key,
        "status": rank,
        "report_id": reports.c.id,
        "exploited": exploited,
    }
    plain = {name: reports.c[name] for name in (*_SUMMARY, "dated_at", "machine_id", "cloned")}
    return Rows(listed, {**sortable, **plain}, order=[machines.c.hostname_key])


def _start(asked: Asked) -> datetime | None:
    """From a day to the same day asks for the fleet of that day, with its stale machines."""
    start, end = asked.values.get("start_date"), asked.values.get("end_date")
    return None if start and end and end - start in _NO_PERIOD else asked.start


def _left_out(asked: Asked) -> Iterator[str]:
    if start := _start(asked):
        dated = select(reports.c.dated_at).where(reports.c.id == _latest_report(asked).correlate(machines))
        if count := count_machines(asked, dated.scalar_subquery() < start):
            yield f"Left out: {plural(count, 'machine')} without a report in this period."


def _latest_report(asked: Asked) -> ColumnElement[int]:
    until = reports.alias()
    dated = select(until.c.id).where(until.c.machine_id == machines.c.id, until.c.dated_at <= asked.end)
    return dated.order_by(until.c.dated_at.desc(), until.c.id.desc()).limit(1).scalar_subquery()


def _in_history(rule: ColumnElement[Any]) -> ColumnElement[Any]:
    """A rule about a machine's current report, turned on a row of `reports`, so that it exists once."""
    swaps: dict[object, Any] = {machines.c[name]: reports.c[name] for name in _SUMMARY}
    swaps[machines.c.last_report_at] = reports.c.dated_at
    swaps[EXPLOITED] = false()
    swaps[CLONED] = reports.c.cloned
    swapped: ColumnElement[Any] = replacement_traverse(rule, {}, lambda element, **_: swaps.get(element))
    return swapped


QUERY = Query(
    "machine_status",
    "One row for each machine, from its latest report.",
    [
        period.last("hours", "Only reports of the last so many hours."),
        period.start_date("Only reports from this day or time on. Needs end_date."),
        period.end_date("Only reports up to this day or time; the status is as of then."),
        HOSTNAME,
        Parameter("status", "The machine's status.", choices=get_args(Status), multi_valued=True),
        TAG,
    ],
    _rows,
    warnings=[period.beyond_history, _left_out, still_matching],
)
