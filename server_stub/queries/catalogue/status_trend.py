"""Is the fleet getting better?"""

from collections.abc import Iterator
from datetime import datetime, timedelta

from server_stub.fleet.trend import Day, daily_counts
from server_stub.problems import Invalid
from server_stub.queries import period
from server_stub.queries.definition import Asked, Chart, Query
from server_stub.queries.filters import HOSTNAME, TAG
from server_stub.store.rows import Records

_USUAL = timedelta(days=30)
_MOST_DAYS = 1000


def _first(asked: Asked) -> datetime:
    if "start_date" in asked.values:
        first: datetime = asked.values["start_date"]
        return first
    return (asked.start or asked.end - _USUAL) + timedelta(days=1)  # the last day counts as one


def _rows(asked: Asked) -> Records:
    first, last = _first(asked).date(), asked.end.date()
    if (last - first).days >= _MOST_DAYS:
        at_fault = "days" if "days" in asked.values else "start_date"
        raise Invalid({at_fault: [f"may cover at most {_MOST_DAYS} days"]})
    days = daily_counts(asked.connection, first, last, asked.now, asked.where(HOSTNAME, TAG))
    return Records.of([day._asdict() for day in days], Day._fields)


def _beyond_history(asked: Asked) -> Iterator[str]:
    return period.beyond_history(asked, _first(asked))


QUERY = Query(
    "status_trend",
    "Machines by status at the end of each day (UTC). "
    "check_failed and cloned count those that would otherwise be ok.",
    [
        period.last("days", f"The last so many days, with today. The default is {_USUAL.days}."),
        period.start_date("The first day. Needs end_date."),
        period.end_date("The last day."),
        HOSTNAME,
        TAG,
    ],
    _rows,
    warnings=[_beyond_history],
    chart=Chart(
        "Machines by status",
        "day",
        {
            "security": "#dc3d49",
            "stale": "#98a1b0",
            "check_failed": "#9d5fdc",
            "cloned": "#1f9bb8",
            "updates": "#eeb02c",
            "ok": "#3fae6c",
        },
        stacked=True,
    ),
)
