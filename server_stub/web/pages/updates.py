"""The updates page: what is pending, by package."""

from typing import Literal, get_args

from fastapi import Request, Response
from sqlalchemy import select

from protocol import UpdateType
from protocol.report import MAX_INTEGER
from server_stub.findings.needs import feed_notes
from server_stub.fleet.findings import OPEN, on_machines
from server_stub.fleet.machines import with_any_tag
from server_stub.fleet.overview import count_states
from server_stub.fleet.search import fits
from server_stub.fleet.status import machine_status
from server_stub.fleet.updates import add_details, ranked_packages
from server_stub.store.tables import findings
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import chosen_tags
from server_stub.web.pages.package import package_page
from server_stub.web.pages.rendering import PageNumber, page_of, render

_SIZE = 50

router = page_router("read")


@router.get("/updates")
def updates_page(
    request: Request,
    receiver: ThisReceiver,
    q: str = "",
    name: str = "",
    type: Literal["", UpdateType] = "",
    page: PageNumber = 0,
) -> Response:
    if name:
        return package_page(request, receiver, name, type, page)
    tags, now = chosen_tags(request), receiver.clock()
    tagged = [on_machines(with_any_tag(tags))] if tags else []
    chosen = [*tagged, *[findings.c.type == type] * bool(type)]
    if text := q.strip():
        pairs = select(*findings.c["package", "name"]).where(OPEN).distinct().subquery().c
        chosen.append(
            findings.c.name.in_(select(pairs.name).where(fits(pairs.name, text) | fits(pairs.package, text)))
        )
    with receiver.database.read() as connection:
        rows = ranked_packages(*chosen)
        listed, total = rows.page(connection, (), part := page_of(MAX_INTEGER, page, _SIZE))
        if total and not listed:
            listed, total = rows.page(connection, (), part := page_of(total, page, _SIZE))
        add_details(connection, listed, *tagged)
        states = count_states(connection, machine_status(connection, now), with_any_tag(tags))
        feeds = feed_notes(connection, now)
    shown = {"packages": listed, "part": part, "total": total, "counts": states, "feeds": feeds}
    return render(request, "updates.html", q=q, type=type, types=get_args(UpdateType), **shown)
