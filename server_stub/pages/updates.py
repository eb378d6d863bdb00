"""The updates page: by package, and for one package by machine."""

from collections import defaultdict
from typing import Any, Literal, get_args

from fastapi import Request, Response
from sqlalchemy import ColumnElement, func, select, true

from protocol import UpdateType
from server_stub.fleet.totals.cache import Snapshot
from server_stub.fleet.totals.machine_index import counts
from server_stub.fleet.totals.packages import MOST_OF_A_MACHINE, MOST_URGENT_FIRST, SUMMARIES, packages
from server_stub.pages.guard import page_router
from server_stub.pages.rendering import PageNumber, page_of, render
from server_stub.store.columns import storable
from server_stub.store.tables import pending_updates
from server_stub.web.rows import Rows, for_one_page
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
        if name:
            shown = _by_machine(snapshot, name, type, page)
        else:
            shown = _by_package(snapshot, q.strip().lower(), type, page)
        states = counts(snapshot.index.matching())
    asked = {"q": q, "name": name, "type": type, "types": get_args(UpdateType)}
    return render(request, "package.html" if name else "updates.html", counts=states, **asked, **shown)


def _of_type(column: ColumnElement[str], type: str) -> ColumnElement[bool]:
    return column == type if type else true()


def _by_package(snapshot: Snapshot, text: str, type: str, page: int) -> dict[str, Any]:
    counted = snapshot.packages()
    chosen = SUMMARIES.where(_of_type(packages.c.type, type))
    if text:
        chosen = chosen.where(func.instr(packages.c.folded, storable(text)) > 0)
    rows = Rows(chosen, {}, MOST_URGENT_FIRST)
    total = rows.count(counted.connection)
    part = page_of(total, page, _SIZE)
    listed = list(rows.read(counted.connection, (), part))
    for summary in listed:
        summary["versions"], summary["more"] = counted.steps(summary["id"], _MOST_STEPS)
    return {"packages": listed, "part": part, "total": total}


def _by_machine(snapshot: Snapshot, name: str, type: str, page: int) -> dict[str, Any]:
    counted, only = snapshot.packages(), (packages.c.name == name, _of_type(packages.c.type, type))
    total = counted.count_machines(*only)
    part = page_of(total, page, _SIZE)
    ids = counted.machines(part, *only)
    update = pending_updates.c
    place = func.row_number().over(partition_by=update.machine_id, order_by=update.id).label("place")
    pending = (
        select(pending_updates, place)
        .where(
            update.machine_id.in_(ids),
            update.resolved_at.is_(None),
            ~update.ignored,
            # Adding "" hides the index on the name, by which the database would visit every waiting machine.
            update.name + "" == name,
            _of_type(update.type, type),
        )
        .subquery()
    )
    rows = defaultdict(list)
    shown = select(pending).where(pending.c.place <= MOST_OF_A_MACHINE).order_by(*pending.c["place", "id"])
    for row in for_one_page(snapshot.connection, shown):
        rows[row.machine_id].append(row)
    waiting = [(snapshot.index.machines[id], rows[id]) for id in ids]
    return {"waiting": waiting, "part": part, "total": total}
