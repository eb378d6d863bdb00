"""Reading pending updates across the fleet."""

import re
from collections.abc import Callable, Sequence
from fnmatch import translate
from operator import itemgetter
from typing import Annotated, get_args

from fastapi import Query, Response
from pydantic import BaseModel, Field

from protocol import Priority, Status, UpdateType
from protocol.report import MAX_INTEGER, PRIORITIES
from server_stub.fleet.totals.cache import Snapshot
from server_stub.fleet.totals.packages import Package, Summary
from server_stub.problems import Invalid
from server_stub.web.auth import guarded_router
from server_stub.web.listing import AskedListing, Envelope, Repeatable
from server_stub.web.rows import Records, split_filter
from server_stub.web.totals import Totals

_MOST_MACHINES = 50_000

router = guarded_router("read", tag="updates")


class WaitingMachine(BaseModel):
    id: int
    hostname: str
    status: Status
    check_failed: bool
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
_SORTABLE: dict[str, Callable[[Summary], object]] = {
    **{name: itemgetter(name) for name in _FIELDS[:-1]},
    "priority": lambda summary: PRIORITIES.index(summary["priority"]),
}


@router.get("/updates", response_model=Envelope[PendingPackage])
def list_updates(
    cache: Totals,
    listing: AskedListing,
    name: Repeatable,
    type: Repeatable,
    machines: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="The most to list for a package.")] = 20,
) -> Response:
    """Pending updates by package, the most urgent first. `name` may hold `*` and `?`."""
    with cache.snapshot() as snapshot:
        found = _filtered(snapshot.packages.ranked(), "name", name)
        found = _filtered(found, "type", type, get_args(UpdateType))
        envelope = listing.fetch(snapshot.connection, Records(found, _FIELDS, _SORTABLE))
        if sum(min(item["machine_count"], machines) for item in envelope["items"]) > _MOST_MACHINES:
            raise Invalid({"machines": [f"would list over {_MOST_MACHINES} in all; lower it, or `size`"]})
        envelope["items"] = [
            {**item, "machines": _machines(snapshot, Package.of(item), machines)}
            for item in envelope["items"]
        ]
    return listing.answer(envelope, _FIELDS)


def _filtered(
    found: list[Summary], field: str, values: list[str], allowed: Sequence[str] = ()
) -> list[Summary]:
    """What `rows.any_of` is to a list in the database. Each value is a pattern."""
    wanted, unwanted = split_filter(field, values, allowed)
    for patterns, keep in (wanted, True), (unwanted, False):
        if patterns:
            fits = re.compile("|".join(translate(one.replace("[", "[[]")) for one in patterns), re.I).match
            found = [summary for summary in found if bool(fits(summary[field])) is keep]
    return found


def _machines(snapshot: Snapshot, package: Package, most: int) -> list[dict[str, object]]:
    listed: list[dict[str, object]] = []
    for (_, id), current, new in snapshot.packages.versions(package, most):
        machine = snapshot.index.machines[id]
        listed.append(
            {
                "id": id,
                "hostname": machine.hostname,
                "status": machine.status,
                "check_failed": machine.check_failed,
                "current_version": current,
                "new_version": new,
            }
        )
    return listed
