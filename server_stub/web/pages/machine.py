"""A machine's page."""

from typing import Annotated

from fastapi import Query, Request, Response
from sqlalchemy import exists, true

from server_stub.findings.needs import feed_notes
from server_stub.fleet.exceptions import active, applies, made_by_admins
from server_stub.fleet.findings import exploited_flaws
from server_stub.fleet.installed import exploited_in_containers
from server_stub.fleet.machines import CLONE_REMEDY, machine_named, machine_rows, no_such_machine
from server_stub.fleet.overview import beside_status
from server_stub.fleet.report_diff import changes, count_changes
from server_stub.fleet.status import machine_status
from server_stub.store.tables import machines, tokens
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import to
from server_stub.web.pages.rendering import PageNumber, go_to, page_of, render
from server_stub.web.pages.sections import findings_of

_CHANGES_A_PAGE = 10
_AT_FIRST = 100  # checkers, and updates of each
_AT_MOST = 2000
_MOST_EVENTS = 500
_FACTS = machines.c["report_id", "security_updates", "os", "agent_version", "retired_at"]

router = page_router("read")


@router.get("/machines")
def machine_by_name(request: Request, receiver: ThisReceiver, hostname: str) -> Response:
    with receiver.database.read() as connection:
        return go_to(to(request, f"machines/{machine_named(connection, hostname)}"))


@router.get("/machines/{id}")
def machine_page(
    request: Request,
    receiver: ThisReceiver,
    id: PathId,
    page: PageNumber = 0,
    everything: Annotated[bool, Query(alias="all")] = False,
) -> Response:
    now = receiver.clock()
    with receiver.database.read() as connection:
        rows = machine_rows(machine_status(connection, now), true()).add_columns(
            *beside_status(connection, now)
        )
        rows = rows.add_columns(*_FACTS, tokens.c.name.label("token")).outerjoin_from(machines, tokens)
        machine = connection.execute(rows.where(machines.c.id == id)).first()
        if machine is None:
            raise no_such_machine(id)
        findings = findings_of(connection, machine, now, _AT_MOST if everything else _AT_FIRST)
        exploited = exploited_flaws(connection, id, _AT_FIRST) if machine.exploited else []
        in_containers = exploited_in_containers(connection, id, _AT_FIRST)
        feeds = feed_notes(connection, now)
        set_aside = list(
            made_by_admins(connection, now, active(now), exists().where(machines.c.id == id, applies()))
        )
        total = count_changes(connection, id)
        part = page_of(total, page, _CHANGES_A_PAGE)
        history = changes(connection, id, part, _MOST_EVENTS if everything else _AT_FIRST)
    return render(
        request,
        "machine.html",
        machine=machine,
        findings=findings,
        exploited=exploited,
        in_containers=in_containers,
        feeds=feeds,
        set_aside=set_aside,
        everything=everything,
        clone_remedy=CLONE_REMEDY,
        history=history,
        part=part,
        total=total,
    )
