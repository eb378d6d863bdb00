"""Reading machines."""

from collections.abc import Sequence
from datetime import datetime
from typing import get_args

from fastapi import Response
from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, Connection, true

from protocol import Status
from server_stub.findings.needs import lag_warnings
from server_stub.fleet.findings import EXPLOITED
from server_stub.fleet.machines import CLONED, has_tag, hostname_contains, machine_rows, no_such_machine
from server_stub.fleet.reports import opened_report
from server_stub.fleet.status import machine_status, trouble_rank
from server_stub.store.tables import machines
from server_stub.web.api.reports import StoredReport
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.listing import AskedListing, Envelope, Repeatable, Rows, any_of
from server_stub.web.responses import json_response

router = guarded_router("read", tag="machines")


class Machine(BaseModel):
    id: int
    hostname: str
    status: Status
    total_updates: int
    has_security: bool
    check_failed: bool
    tags: list[str]
    last_report_at: datetime
    checked_at: datetime = Field(description="The timestamp of its current report, by its own clock.")
    cloned: bool = Field(description="Whether two or more machines report under this hostname.")
    exploited: bool = Field(description="Whether a fix exists for a flaw in CISA's KEV that it has.")


class MachineWithReport(Machine):
    report: StoredReport
    warnings: list[str] = Field(
        default_factory=list, description="Only while `exploited` may be out of date."
    )


def _lag(connection: Connection) -> dict[str, list[str]]:
    return {"warnings": warnings} if (warnings := lag_warnings(connection)) else {}


def machine_list(
    status: ColumnElement[str], statuses: Sequence[str], tags: Sequence[str], searches: Sequence[str]
) -> Rows:
    """`status` comes from `machine_status`; the rest are the values of the filters."""
    plain = (
        "id",
        "total_updates",
        "has_security",
        "check_failed",
        "last_report_at",
        "checked_at",
    )
    return Rows(
        machine_rows(status).where(
            any_of("status", statuses, lambda wanted: status == wanted, get_args(Status)),
            any_of("tag", tags, has_tag),
            any_of("q", searches, hostname_contains),
        ),
        sortable={
            "hostname": machines.c.hostname_key,
            "status": trouble_rank(status),
            "cloned": CLONED,
            "exploited": EXPLOITED,
            **{name: machines.c[name] for name in plain},
        },
        order=[machines.c.hostname_key],
    )


@router.get("/machines", response_model=Envelope[Machine])
def list_machines(
    receiver: ThisReceiver, listing: AskedListing, status: Repeatable, tag: Repeatable, q: Repeatable
) -> Response:
    """The fleet, by hostname. `q` is a part of a hostname; `sort=status` puts trouble first."""
    with receiver.database.read() as connection:
        rows = machine_list(machine_status(connection, receiver.clock()), status, tag, q)
        return listing.answer(listing.fetch(connection, rows) | _lag(connection), rows.fields)


@router.get("/machines/{id}", response_model=MachineWithReport)
def get_machine(receiver: ThisReceiver, id: PathId) -> Response:
    """One machine with its current report."""
    with receiver.database.read() as connection:
        rows = machine_rows(machine_status(connection, receiver.clock()), true()).add_columns(
            machines.c.report_id
        )
        row = connection.execute(rows.where(machines.c.id == id)).first()
        if row is None:
            raise no_such_machine(id)
        machine = row._asdict()
        with opened_report(connection, machine.pop("report_id")) as report:
            return json_response({**machine, "report": report, **_lag(connection)})
