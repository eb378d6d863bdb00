"""The fleet page."""

from collections.abc import Sequence
from itertools import islice
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

from fastapi import Query, Request, Response
from sqlalchemy import ColumnElement, Connection, exists, func, or_, select, true

from server_stub.feeds.entries import FLAW_ID, canonical
from server_stub.findings.needs import feed_notes
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import on_machines
from server_stub.fleet.machines import ACTIVE, has_tag, hostname_contains, machine_rows
from server_stub.fleet.overview import beside_status, count_states, in_state, tags_in_use
from server_stub.fleet.patch_first import PatchFirst
from server_stub.fleet.status import machine_status, trouble_rank
from server_stub.fleet.trend import RecentDays
from server_stub.store.rows import sort_terms
from server_stub.store.tables import findings, machines, packages
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.rendering import PageNumber, page_of, redirect, render

_SIZE = 50
_MOST_TAGS = 24
_LEADERS = 5

_State = Literal[
    "",
    "exploited",
    "overdue",
    "security",
    "stale",
    "check_failed",
    "updater_broken",
    "cloned",
    "updates",
    "ok",
]

router = page_router("read")


@router.get("/")
def fleet_page(
    request: Request,
    receiver: ThisReceiver,
    tag: Annotated[Sequence[str], Query(max_length=100)] = (),
    status: _State = "",
    q: str = "",
    sort: str = "",
    page: PageNumber = 0,
) -> Response:
    chosen, text, now = list(dict.fromkeys(filter(None, tag))), q.strip(), receiver.clock()
    of_tags = [("tag", f"\\{name}" if name.startswith("-") else name) for name in chosen]
    tagged = [or_(*map(has_tag, chosen))] if chosen else []
    recent_days: RecentDays = request.app.state.recent_days
    with receiver.database.read() as connection:
        if text and (query := _searched_for(connection, text)):
            return redirect(request, f"reports/{query[0]}?{urlencode([query[1], *of_tags])}")
        if not (fleet_size := connection.scalar(select(func.count()).select_from(machines).where(ACTIVE))):
            return render(request, "welcome.html")
        current = machine_status(connection, now)
        trouble = [trouble_rank(current), trouble_rank(current, exploited=False)]
        sortable: dict[str, Sequence[ColumnElement[Any]]] = {
            "status": trouble,
            "hostname": [machines.c.hostname_key],
            **{name: [machines.c[name]] for name in ("total_updates", "last_report_at")},
        }
        [(field, descending)] = [order] = sort_terms([sort or "status"], sortable)
        matching = [*tagged, hostname_contains(text) if text else true()]
        counts = count_states(connection, current, *matching)
        beside = {one.name: one for one in beside_status(connection, now)}
        for name, holds in beside.items():
            counts[name] = (
                connection.scalar(select(func.count()).select_from(machines).where(ACTIVE, holds, *matching))
                or 0
            )
        part = page_of(counts[status], page, _SIZE)
        listed = machine_rows(current).add_columns(*machines.c["os", "security_updates"], *beside.values())
        listed = listed.where(*matching, beside.get(status, in_state(current, status)) if status else true())
        terms = (term.desc() if descending else term for term in sortable[field])
        listed = listed.order_by(*terms, *trouble, machines.c.hostname_key).slice(part.start, part.stop)
        is_accepted = accepted(connection, now)
        patch_first = PatchFirst(connection, ~is_accepted, *map(on_machines, tagged))
        shown = {
            "machines": connection.execute(listed).all(),
            "tags": tags_in_use(connection, current, _MOST_TAGS, also=chosen),
            "trend": recent_days.days(connection, now),
            "leaders": [
                (one, *patch_first.explain(one)) for one in list(islice(patch_first.leaders(), _LEADERS))
            ],
            "accepting": connection.scalar(select(exists().select_from(findings).where(is_accepted))),
            "feeds": feed_notes(connection, now),
        }
    asked = {"status": status, "chosen": chosen, "of_tags": of_tags, "q": q, "order": order}
    totals = {"part": part, "total": counts[status], "counts": counts, "fleet_size": fleet_size}
    return render(request, "fleet.html", **asked, **totals, **shown)


def _searched_for(connection: Connection, text: str) -> tuple[str, tuple[str, str]] | None:
    """The query that answers it, unless it is part of a hostname."""
    if connection.scalar(select(exists().where(hostname_contains(text)))):
        return None
    if FLAW_ID.fullmatch(id := canonical(text)):
        return "vulnerability", ("id", id)
    named = or_(*(column.in_([text, text.lower()]) for column in packages.c["name", "feed_name"]))
    return ("installed", ("name", text)) if connection.scalar(select(exists().where(named))) else None
