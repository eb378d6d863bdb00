"""Reading pending updates across the fleet."""

from collections.abc import Iterator
from itertools import islice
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
        room = _MOST_MACHINES
        for item in envelope["items"]:
            item["machines"] = list(islice(_machines(snapshot, item["id"], machines), room + 1))
            if (room := room - len(item["machines"])) < 0:
                raise Invalid({"machines": [f"would list over {_MOST_MACHINES} in all; lower it, or `size`"]})
    return listing.answer(envelope, _FIELDS)


def _machines(snapshot: Snapshot, package: int, most: int) -> Iterator[dict[str, object]]:
    for id, current, new in snapshot.packages().versions(package, most):
        machine = snapshot.index.machines[id]
        yield {
            "id": id,
            "hostname": machine.hostname,
            "status": machine.status,
            "check_failed": machine.check_failed,
            "cloned": machine.cloned,
            "current_version": current,
            "new_version": new,
        }
