"""The updates page: by package, and for one package by machine."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal, get_args

from fastapi import Request, Response
from sqlalchemy import select

from protocol import UpdateType
from server_stub.fleet.overview.mirror import Overview
from server_stub.fleet.overview.packages import Package, Summary
from server_stub.fleet.overview.roster import counts
from server_stub.pages.guard import page_router
from server_stub.pages.paging import PageNumber, page_of
from server_stub.pages.rendering import render
from server_stub.store.tables import pending_updates
from server_stub.web.mirror import ThisMirror

_SIZE = 50
_MOST_STEPS = 2

router = page_router("read")


@router.get("/updates")
def updates_page(
    request: Request,
    mirror: ThisMirror,
    q: str = "",
    name: str = "",
    type: Literal["", UpdateType] = "",
    page: PageNumber = 0,
) -> Response:
    with mirror.overview() as overview:
        found = overview.packages.ranked()
        if type:
            found = [summary for summary in found if summary["type"] == type]
        if name:
            shown = _by_machine(overview, [summary for summary in found if summary["name"] == name], page)
        else:
            shown = _by_package(overview, found, q.strip().lower(), page)
        states = counts(overview.roster.matching())
    asked = {"q": q, "name": name, "type": type, "types": get_args(UpdateType)}
    return render(request, "package.html" if name else "updates.html", counts=states, **asked, **shown)


def _by_package(overview: Overview, found: Sequence[Summary], text: str, page: int) -> dict[str, Any]:
    if text:
        found = [summary for summary in found if text in summary["name"].lower()]
    part = page_of(len(found), page, _SIZE)
    packages = []
    for summary in found[part]:
        steps = overview.packages.steps(Package.of(summary))
        versions = [(step.current_version, step.new_version) for step in steps[:_MOST_STEPS]]
        packages.append({**summary, "versions": versions, "more": len(steps) - len(versions)})
    return {"packages": packages, "part": part, "total": len(found)}


def _by_machine(overview: Overview, found: Sequence[Summary], page: int) -> dict[str, Any]:
    packages = set(map(Package.of, found))
    hosts = overview.packages.hosts(packages)
    part = page_of(len(hosts), page, _SIZE)
    ids = [id for _, id in hosts[part]]
    # Adding "" hides the index on the name, by which the database would visit every waiting machine.
    pending = select(pending_updates).where(
        pending_updates.c.machine_id.in_(ids),
        pending_updates.c.resolved_at.is_(None),
        (pending_updates.c.name + "").in_({package.name for package in packages}),
    )
    rows = defaultdict(list)
    for row in overview.connection.execute(pending.order_by(pending_updates.c.id)):
        if (row.name, row.checker, row.type, row.priority) in packages:
            rows[row.machine_id].append(row)
    waiting = [(overview.roster.machines[id], rows[id]) for id in ids]
    return {"waiting": waiting, "part": part, "total": len(hosts)}
