"""The updates page: by package, and for one package by machine."""

from collections import defaultdict
from typing import Any, Literal, get_args

from fastapi import Request, Response
from sqlalchemy import ColumnElement, Connection, func, select

from protocol import UpdateType
from server_stub.fleet.findings import PENDING
from server_stub.fleet.machines import machine_rows
from server_stub.fleet.overview import count_states
from server_stub.fleet.status import machine_status
from server_stub.fleet.updates import MOST_OF_A_MACHINE, commonest_versions, pending_packages
from server_stub.store.rows import Rows, for_one_page
from server_stub.store.tables import findings, machines
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.rendering import PageNumber, page_of, render

_SIZE = 50
_MOST_VERSIONS = 2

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
    chosen = [findings.c.type == type] if type else []
    with receiver.database.read() as connection:
        status = machine_status(connection, receiver.clock())
        if name:
            shown = _by_machine(connection, status, [findings.c.name == name, *chosen], page)
        else:
            shown = _by_package(connection, chosen, q.strip(), page)
        states = count_states(connection, status)
    asked = {"q": q, "name": name, "type": type, "types": get_args(UpdateType)}
    return render(request, "package.html" if name else "updates.html", counts=states, **asked, **shown)


def _by_package(
    connection: Connection, chosen: list[ColumnElement[bool]], text: str, page: int
) -> dict[str, Any]:
    rows = pending_packages(lambda name: name.icontains(text, autoescape=True), *chosen)
    listed, total = rows.page(connection, (), part := slice(page * _SIZE, (page + 1) * _SIZE))
    if not listed:
        listed, total = rows.page(connection, (), part := page_of(total, page, _SIZE))
    for package in listed:
        package["versions"], package["more"] = commonest_versions(connection, package, _MOST_VERSIONS)
    return {"packages": listed, "part": part, "total": total}


def _by_machine(
    connection: Connection, status: ColumnElement[str], chosen: list[ColumnElement[bool]], page: int
) -> dict[str, Any]:
    waits = machines.c.id.in_(select(findings.c.machine_id).where(PENDING, *chosen))
    listed = Rows(machine_rows(status).where(waits), {}, [machines.c.hostname_key])
    total = listed.count(connection)
    waiting = list(listed.read(connection, (), part := page_of(total, page, _SIZE)))
    place = (
        func.row_number().over(partition_by=findings.c.machine_id, order_by=findings.c.id).label("place_in")
    )
    theirs = (findings.c.machine_id + 0).in_([machine["id"] for machine in waiting])
    pending = select(findings, place).where(PENDING, *chosen, theirs).subquery()
    shown = (
        select(pending).where(pending.c.place_in <= MOST_OF_A_MACHINE).order_by(*pending.c["place_in", "id"])
    )
    rows = defaultdict(list)
    for row in for_one_page(connection, shown):
        rows[row.machine_id].append(row)
    return {"waiting": [(machine, rows[machine["id"]]) for machine in waiting], "part": part, "total": total}
