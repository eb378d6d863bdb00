"""Reading pending updates across the fleet."""

from typing import Annotated, get_args

from fastapi import Query, Response
from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, select

from protocol import Priority, Status, UpdateType
from protocol.report import MAX_INTEGER
from server_stub.fleet.machines import CLONED, as_like
from server_stub.fleet.status import machine_status
from server_stub.fleet.updates import pending_packages, waiting_for
from server_stub.problems import Invalid
from server_stub.store import tables
from server_stub.store.rows import any_of
from server_stub.store.tables import findings
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.listing import AskedListing, Envelope, Repeatable

_MOST_MACHINES = 50_000
_MOST_FURTHER = 10_000  # versions beyond each machine's first, so that no host can spoil the answer

router = guarded_router("read", tag="updates")


class WaitingMachine(BaseModel):
    id: int
    hostname: str
    status: Status
    check_failed: bool
    cloned: bool
    current_version: str
    new_version: str


class PendingPackage(BaseModel):
    name: str
    checker: str
    type: UpdateType
    priority: Priority
    machine_count: int
    machines: list[WaitingMachine] = Field(description="By hostname, as many as `machines` asks for.")


_FIELDS = list(PendingPackage.model_fields)


@router.get("/updates", response_model=Envelope[PendingPackage])
def list_updates(
    receiver: ThisReceiver,
    listing: AskedListing,
    name: Repeatable,
    type: Repeatable,
    machines: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="The most to list for a package.")] = 20,
) -> Response:
    """Pending updates by package, the most urgent first. `name` may hold `*` and `?`."""

    def named(column: ColumnElement[str]) -> ColumnElement[bool]:
        return any_of("name", name, lambda pattern: column.ilike(as_like(pattern), escape="/"))

    rows = pending_packages(named, any_of("type", type, findings.c.type.__eq__, get_args(UpdateType)))
    with receiver.database.read() as connection:
        envelope = listing.fetch(connection, rows)
        if sum(min(item["machine_count"], machines) for item in envelope["items"]) > _MOST_MACHINES:
            raise Invalid({"machines": [f"would list over {_MOST_MACHINES} in all; lower it, or `size`"]})
        status, room = machine_status(connection, receiver.clock()).label("status"), _MOST_FURTHER
        listed = select(*tables.machines.c["id", "hostname", "check_failed"], status, CLONED.label("cloned"))
        for item in envelope["items"]:
            item["machines"] = []
            for versions in waiting_for(connection, item, listed, machines):
                del versions[1 + room :]
                room -= len(versions) - 1
                item["machines"] += (
                    {key: getattr(row, key) for key in WaitingMachine.model_fields} for row in versions
                )
    return listing.answer(envelope, _FIELDS)
