"""A machine's page."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

from fastapi import Query, Request, Response
from sqlalchemy import Connection, select

from protocol import status_of
from server_stub.fleet.machines import machine_rows, no_such_machine
from server_stub.fleet.report_diff import changes, changing_reports
from server_stub.fleet.reports import load_report
from server_stub.fleet.status import machine_status
from server_stub.fleet.totals.packages import urgency
from server_stub.pages.guard import page_router
from server_stub.pages.rendering import PageNumber, page_of, render
from server_stub.store.columns import AnyRow, storable
from server_stub.store.tables import machines, pending_updates, tokens
from server_stub.web.receiver import PathId, ThisReceiver

_CHANGES_A_PAGE = 10
_AT_FIRST = 100  # checkers, and updates of each
_FACTS = machines.c["report_id", "security_updates", "os", "agent_version"]

router = page_router("read")


class Section(NamedTuple):
    """One checker. It has no `results` if a report in which every check failed has left it out."""

    name: str
    results: Sequence[dict[str, Any]]
    updates: Sequence[AnyRow]

    @property
    def failed(self) -> bool:
        return not self.results or any(result.get("error") for result in self.results)

    @property
    def state(self) -> str:
        if self.updates and not urgency(self.updates[0].type, self.updates[0].priority)[0]:
            return "security"
        return "check_failed" if self.failed else "updates" if self.updates else "ok"


@router.get("/machines/{id}")
def machine_page(
    request: Request,
    receiver: ThisReceiver,
    id: PathId,
    page: PageNumber = 0,
    everything: Annotated[bool, Query(alias="all")] = False,
) -> Response:
    with receiver.database.read() as connection:
        rows = machine_rows(machine_status(connection, receiver.clock()))
        rows = rows.add_columns(*_FACTS, tokens.c.name.label("token")).outerjoin_from(machines, tokens)
        machine = connection.execute(rows.where(machines.c.id == id)).first()
        if machine is None:
            raise no_such_machine(id)
        sections = _sections(connection, machine)
        changing = changing_reports(connection, id)
        part = page_of(len(changing), page, _CHANGES_A_PAGE)
        history = changes(connection, changing, part)
    return render(
        request,
        "machine.html",
        machine=machine,
        sections=sections,
        unlisted=_has_unlisted(machine, sections),
        most=None if everything else _AT_FIRST,
        history=history,
        part=part,
        total=len(changing),
        status_of=status_of,
    )


def _sections(connection: Connection, machine: AnyRow) -> list[Section]:
    """Trouble first, and in each the most urgent update first."""
    results, updates = defaultdict(list), defaultdict(list)
    for result in load_report(connection, machine.report_id)["checkers"]:
        results[storable(result["name"])].append(result)
    pending = select(pending_updates).where(
        pending_updates.c.machine_id == machine.id, pending_updates.c.resolved_at.is_(None)
    )
    for row in sorted(connection.execute(pending), key=_most_urgent_first):
        updates[row.checker].append(row)
    sections = [Section(name, results[name], updates[name]) for name in {**updates, **results}]
    return sorted(sections, key=lambda one: ("security", "check_failed", "updates", "ok").index(one.state))


def _has_unlisted(machine: AnyRow, sections: list[Section]) -> bool:
    """Another agent may count updates without listing them, and then no checker can be called OK."""
    listed = sum(len(result["updates"]) for section in sections for result in section.results)
    return bool(machine.total_updates > listed or (machine.has_security and not machine.security_updates))


def _most_urgent_first(row: AnyRow) -> tuple[object, ...]:
    return urgency(row.type, row.priority), row.first_seen_at, row.name, row.id
