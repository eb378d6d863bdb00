"""The fleet page."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Annotated, Literal
from urllib.parse import urlencode

from fastapi import Query, Request, Response
from sqlalchemy import or_, select

from server_stub.feeds.entries import CVE, GHSA, canonical
from server_stub.fleet.machines import has_tag, hostname_key
from server_stub.fleet.totals.machine_index import Machine, counts, trouble_first
from server_stub.pages.guard import page_router
from server_stub.pages.rendering import PageNumber, page_of, redirect, render
from server_stub.store.tables import machines
from server_stub.vulnerabilities.inventory import is_soon_found
from server_stub.vulnerabilities.needs import feed_notes
from server_stub.vulnerabilities.patch_order import Waiting
from server_stub.web.receiver import ThisReceiver
from server_stub.web.rows import sort_terms
from server_stub.web.totals import Totals

_SIZE = 50
_MOST_TAGS = 24
_LEADERS = 5
_DETAILS = select(*machines.c["id", "os", "tags", "last_report_at", "checked_at"])
_SORTABLE = {
    "status": None,
    "hostname": attrgetter("host"),
    "total_updates": attrgetter("total_updates"),
    "last_report_at": attrgetter("last_report_at"),
}

router = page_router("read")


@router.get("/")
def fleet_page(
    request: Request,
    cache: Totals,
    receiver: ThisReceiver,
    tag: Annotated[Sequence[str], Query(max_length=100)] = (),
    status: Literal["", "exploited", "security", "stale", "check_failed", "cloned", "updates", "ok"] = "",
    q: str = "",
    sort: str = "",
    page: PageNumber = 0,
) -> Response:
    [order] = sort_terms([sort or "status"], _SORTABLE)
    chosen = list(dict.fromkeys(filter(None, tag)))
    of_tags = [("tag", f"\\{name}" if name.startswith("-") else name) for name in chosen]
    if CVE.fullmatch(id := canonical(q.strip())) or GHSA.fullmatch(id):
        return redirect(request, f"reports/vulnerability?{urlencode([('id', id), *of_tags])}")
    with cache.snapshot() as snapshot:
        index = snapshot.index
        also: set[int] = set()
        if unshelved := index.unshelved(chosen):
            also.update(
                snapshot.connection.scalars(select(machines.c.id).where(or_(*map(has_tag, unshelved))))
            )
        matching = index.matching(chosen, hostname_key(q.strip()), also)
        listed = trouble_first(matching, status)
        _sort(listed, *order)
        part = page_of(len(listed), page, _SIZE)
        details = _DETAILS.where(machines.c.id.in_([machine.id for machine in listed[part]]))
        totals = {
            "details": {row.id: row for row in snapshot.connection.execute(details)},
            "fleet_size": len(index.machines),
            "counts": counts(matching),
            "tags": index.tags(_MOST_TAGS, also=chosen),
            "trend": snapshot.trend,
        }
        no_such_host = q.strip() and not any(index.matching((), hostname_key(q.strip())).values())
    with receiver.database.read() as connection:
        if no_such_host and is_soon_found(connection, q.strip()):
            return redirect(request, f"reports/installed?{urlencode([('name', q.strip()), *of_tags])}")
        waiting = Waiting(connection, or_(*map(has_tag, chosen)) if chosen else None)
        totals.update(leaders=waiting.leaders(_LEADERS), feeds=feed_notes(connection, receiver.clock()))
    if not totals["fleet_size"]:
        return render(request, "welcome.html")
    asked = {"status": status, "chosen": chosen, "of_tags": of_tags, "q": q, "order": order}
    return render(
        request, "fleet.html", machines=listed[part], part=part, total=len(listed), **asked, **totals
    )


def _sort(listed: list[Machine], field: str, descending: bool) -> None:
    if key := _SORTABLE[field]:
        listed.sort(key=key, reverse=descending)
    elif descending:
        listed.reverse()
