"""Reading pending updates across the fleet."""

from typing import Annotated, get_args

from fastapi import Query, Response
from pydantic import BaseModel, Field

from protocol import Priority, Status, UpdateType
from protocol.report import MAX_INTEGER
from server_stub.fleet.machines import as_like
from server_stub.fleet.totals.cache import Snapshot
from server_stub.fleet.totals.packages import MOST_URGENT_FIRST, SUMMARIES, packages
from server_stub.problems import Invalid
from server_stub.web.auth import guarded_router
from server_stub.web.listing import AskedListing, Envelope, Repeatable
from server_stub.web.rows import Rows, any_of
from server_stub.web.totals import Totals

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
_SORTABLE = {**{name: packages.c[name] for name in _FIELDS[:-1]}, "priority": packages.c.rank}


@router.get("/updates", response_model=Envelope[PendingPackage])
def list_updates(
    cache: Totals,
    listing: AskedListing,
    name: Repeatable,
    type: Repeatable,
    machines: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="The most to list for a package.")] = 20,
) -> Response:
    """Pending updates by package, the most urgent first. `name` may hold `*` and `?`."""
    chosen = SUMMARIES.where(
        any_of("name", name, lambda pattern: packages.c.folded.like(as_like(pattern.lower()), escape="/")),
        any_of("type", type, packages.c.type.__eq__, get_args(UpdateType)),
    )
    with cache.snapshot() as snapshot:
        envelope = listing.fetch(snapshot.packages().connection, Rows(chosen, _SORTABLE, MOST_URGENT_FIRST))
        if sum(min(item["machine_count"], machines) for item in envelope["items"]) > _MOST_MACHINES:
            raise Invalid({"machines": [f"would list over {_MOST_MACHINES} in all; lower it, or `size`"]})
        room = _MOST_FURTHER
        for item in envelope["items"]:
            item["machines"] = []
            for versions in snapshot.packages().versions(item["id"], machines):
                del versions[1 + room :]
                room -= len(versions) - 1
                item["machines"] += (_waiting(snapshot, *one) for one in versions)
    return listing.answer(envelope, _FIELDS)


def _waiting(snapshot: Snapshot, id: int, current: str, new: str) -> dict[str, object]:
    machine = snapshot.index.machines[id]
    return {
        "id": id,
        "hostname": machine.hostname,
        "status": machine.status,
        "check_failed": machine.check_failed,
        "cloned": machine.cloned,
        "current_version": current,
        "new_version": new,
    }
