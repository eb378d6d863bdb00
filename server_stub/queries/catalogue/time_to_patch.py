"""How fast do we patch?"""

from array import array
from collections.abc import Sequence
from datetime import datetime
from operator import itemgetter

from sqlalchemy import BigInteger, ColumnElement, case, func, literal, or_, select, type_coerce

from protocol.report import PRIORITIES
from server_stub.fleet.findings import PATCHED
from server_stub.queries import period
from server_stub.queries.definition import Asked, Chart, Query
from server_stub.queries.filters import (
    CHECKER,
    HOSTNAME,
    NAME,
    TAG,
    TYPE,
    blind_machines,
    cloned_machines,
    still_matching,
)
from server_stub.store.columns import Time
from server_stub.store.rows import Records
from server_stub.store.tables import findings, machines

_FILTERS = (NAME, TYPE, CHECKER, HOSTNAME, TAG)
_COUNTED = findings.c.kind.in_(["update", "step"])
_DAY = 86_400_000_000  # in microseconds, as times are stored


def _rows(asked: Asked) -> Records:
    first_seen, resolved_at = findings.c["first_seen_at", "resolved_at"]
    in_period = resolved_at.between(asked.start, asked.end) if asked.start else resolved_at <= asked.end
    still_open = (first_seen <= asked.end) & or_(resolved_at.is_(None), resolved_at > asked.end)
    patched = _waits(asked, resolved_at, in_period & PATCHED)
    waiting = _waits(asked, literal(asked.end, Time), still_open)
    met = select(findings.c.priority, func.avg(case((findings.c.on_time, 1), else_=0))).join_from(
        findings, machines
    )
    met = met.where(_COUNTED, in_period, findings.c.on_time.is_not(None), asked.where(*_FILTERS))
    on_time = {
        priority: round(float(share), 3)
        for priority, share in asked.connection.execute(met.group_by("priority"))
    }
    records = [
        {
            "priority": priority,
            "count": len(patched[priority]),
            "median_days": _percentile(patched[priority], 0.5),
            "p90_days": _percentile(patched[priority], 0.9),
            "open_count": len(waiting[priority]),
            "open_median_days": _percentile(waiting[priority], 0.5),
            "open_oldest_days": _percentile(waiting[priority], 1),
            "on_time_share": on_time.get(priority),
        }
        for priority in PRIORITIES
    ]
    sortable = {name: itemgetter(name) for name in records[0]}
    return Records(records, list(sortable), {**sortable, "priority": records.index})


def _waits(
    asked: Asked, until: ColumnElement[datetime], which: ColumnElement[bool]
) -> dict[str, "array[int]"]:
    """By priority, the shortest first. Arrays, since there may be millions."""
    wait = type_coerce(until - findings.c.first_seen_at, BigInteger)
    chosen = select(findings.c.priority, wait.label("wait")).join_from(findings, machines)
    chosen = chosen.where(_COUNTED, which, asked.where(*_FILTERS)).order_by("wait")
    waits = {str(priority): array("q") for priority in PRIORITIES}
    for priority, length in asked.connection.execute(chosen.execution_options(yield_per=5000)):
        waits[priority].append(length)
    return waits


def _percentile(waits: Sequence[int], share: float) -> float | None:
    """In days, and between neighbours as a spreadsheet's PERCENTILE has it."""
    if not waits:
        return None
    place, fraction = divmod((len(waits) - 1) * share, 1)
    below, above = waits[int(place)], waits[min(int(place) + 1, len(waits) - 1)]
    return round((below + (above - below) * fraction) / _DAY, 2)


QUERY = Query(
    "time_to_patch",
    "By priority, the days from first seen to updated or removed, and the count and age of what is open.",
    [
        period.last("days", "Only updates resolved in the last so many days."),
        period.start_date("Only updates resolved from this day or time on. Needs end_date."),
        period.end_date("Only updates resolved up to this day or time; what is open is as of then."),
        *_FILTERS,
    ],
    _rows,
    warnings=[period.beyond_history, blind_machines, cloned_machines, still_matching],
    chart=Chart("Days to patch", "priority", {"median_days": "#2f6fb7", "p90_days": "#b0621a"}),
)
