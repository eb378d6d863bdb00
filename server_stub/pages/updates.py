"""The updates page: by package, and for one package by machine."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal, get_args

from fastapi import Request, Response
from sqlalchemy import select

from protocol import UpdateType
from server_stub.fleet.totals.cache import Snapshot
from server_stub.fleet.totals.machine_index import counts
from server_stub.fleet.totals.packages import Package, Summary
from server_stub.pages.guard import page_router
from server_stub.pages.rendering import PageNumber, page_of, render
from server_stub.store.tables import pending_updates
from server_stub.web.totals import Totals

_SIZE = 50
_MOST_STEPS = 2

router = page_router("read")


@router.get("/updates")
def updates_page(
    request: Request,
    cache: Totals,
    q: str = "",
    name: str = "",
    type: Literal["", UpdateType] = "",
    page: PageNumber = 0,
) -> Response:
    with cache.snapshot() as snapshot:
        found = snapshot.packages.ranked()
        if type:
            found = [summary for summary in found if summary["type"] == type]
        if name:
            shown = _by_machine(snapshot, [summary for summary in found if summary["name"] == name], page)
        else:
            shown = _by_package(snapshot, found, q.strip().lower(), page)
        states = counts(snapshot.index.matching())
    asked = {"q": q, "name": name, "type": type, "types": get_args(UpdateType)}
    return render(request, "package.html" if name else "updates.html", counts=states, **asked, **shown)


def _by_package(snapshot: Snapshot, found: Sequence[Summary], text: str, page: int) -> dict[str, Any]:
    if text:
        found = [summary for summary in found if text in summary["name"].lower()]
    part = page_of(len(found), page, _SIZE)
    packages = []
    for summary in found[part]:
        steps = snapshot.packages.steps(Package.of(summary))
        versions = [(step.current_version, step.new_version) for step in steps[:_MOST_STEPS]]
        packages.append({**summary, "versions": versions, "more": len(steps) - len(versions)})
    return {"packages": packages, "part": part, "total": len(found)}


def _by_machine(snapshot: Snapshot, found: Sequence[Summary], page: int) -> dict[str, Any]:
    packages = set(map(Package.of, found))
    hosts = snapshot.packages.hosts(packages)
    part = page_of(len(hosts), page, _SIZE)
    ids = [id for _, id in hosts[part]]
    # Adding "" hides the index on the name, by which the database would visit every waiting machine.
    pending = select(pending_updates).where(
        pending_updates.c.machine_id.in_(ids),
        pending_updates.c.resolved_at.is_(None),
        (pending_updates.c.name + "").in_({package.name for package in packages}),
    )
    rows = defaultdict(list)
    for row in snapshot.connection.execute(pending.order_by(pending_updates.c.id)):
        if (row.name, row.checker, row.type, row.priority) in packages:
            rows[row.machine_id].append(row)
    waiting = [(snapshot.index.machines[id], rows[id]) for id in ids]
    return {"waiting": waiting, "part": part, "total": len(hosts)}
