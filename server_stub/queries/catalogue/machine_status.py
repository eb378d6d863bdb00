"""What state was each machine in?"""

from typing import Any, get_args

from sqlalchemy import Boolean, ColumnElement, cast, false, null, select
from sqlalchemy.sql.visitors import replacement_traverse

from protocol import Status
from server_stub.fleet.findings import EXPLOITED
from server_stub.fleet.machines import CLONED
from server_stub.fleet.status import machine_status, trouble_rank
from server_stub.queries import period
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import HOSTNAME, TAG, still_matching
from server_stub.store.rows import Rows, any_of
from server_stub.store.tables import machines, reports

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
    if asked.start:
        listed = listed.where(reports.c.dated_at >= asked.start)
    sortable = {
        "hostname": machines.c.hostname_key,
        "status": rank,
        "report_id": reports.c.id,
        "exploited": exploited,
    }
    plain = {name: reports.c[name] for name in (*_SUMMARY, "dated_at", "machine_id", "cloned")}
    return Rows(listed, {**sortable, **plain}, order=[machines.c.hostname_key])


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
    warnings=[period.beyond_history, still_matching],
)
