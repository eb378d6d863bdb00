"""Whether a machine has a flaw. `not_found` is said only with evidence: see `_doubts`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, select

from protocol.text import plural, shorten
from server_stub.feeds.evidence import Evidence
from server_stub.fleet.affected import MOST_OF_A_MACHINE, Sightings, Verdict
from server_stub.fleet.findings import EXPLOITED, open_with
from server_stub.fleet.machines import CLONED
from server_stub.fleet.status import machine_status
from server_stub.portions import portions
from server_stub.store.columns import AnyRow
from server_stub.store.rows import ByMachine
from server_stub.store.tables import findings, fixes, inventories, machines, places

_TOO_MANY = (
    f"It has the flaw in more than {MOST_OF_A_MACHINE:,} places; the query `installed` lists them all."
)
_CLOSED = "Its containers were not looked into; set `packages = true` under `[docker]` in its agent's config."

_SEND_ONE = "upgrade its agent, or set `inventory = true` in its config"

_PLACES = select(
    *places.c["machine_id", "checker", "name", "kind", "inventory_id", "gap"],
    *inventories.c["ecosystem", "release"],
).outerjoin(inventories, inventories.c.id == places.c.inventory_id)
_UNEXPLAINED = select(*findings.c["machine_id", "package"], fixes.c.release).where(
    findings.c.fix_id == fixes.c.id,
    open_with(select(fixes.c.id).where(fixes.c.unexplained).correlate(None)),
)


def verdicts(
    connection: Connection, flaw: Evidence, chosen: ColumnElement[bool], now: datetime
) -> Iterator[tuple[AnyRow, list[Verdict]]]:
    """Each of the chosen machines, with at least one."""
    listed = select(
        *machines.c["id", "hostname", "hostname_key", "check_failed"],
        machine_status(connection, now).label("status"),
        CLONED.label("cloned"),
        EXPLOITED.label("exploited"),
    )
    sightings, others = Sightings(connection, flaw, chosen), []
    for machine in connection.execute(listed.where(chosen).order_by(machines.c.id)).all():
        found = sightings.on(machine.id)
        if found[MOST_OF_A_MACHINE:]:
            found[-1] = Verdict("unknown", _TOO_MANY)
        if found:
            yield machine, found
        else:
            others.append(machine)
    unexplained = ByMachine(connection, _UNEXPLAINED)
    for some in portions(others, 1000):
        places_of = ByMachine(connection, _PLACES.where(places.c.machine_id.in_([one.id for one in some])))
        for machine in some:
            own = places_of.get(machine.id)
            doubt = next(_doubts(flaw, machine, own, unexplained.get(machine.id)), None)
            yield (
                machine,
                [Verdict("unknown", doubt) if doubt else Verdict("not_found", _looked_at(flaw, own))],
            )


def _doubts(
    flaw: Evidence, machine: AnyRow, own: Sequence[AnyRow], unexplained: Sequence[AnyRow]
) -> Iterator[str]:
    """Why a machine on which the flaw was not found may have it all the same, and what would tell."""
    if flaw.unnamed:
        yield flaw.unnamed
    if not any(place.inventory_id and place.kind != "process" for place in own):
        remedy = "a check failed, and its page has the cause" if machine.check_failed else _SEND_ONE
        yield f"It sends no inventory; {remedy}."
    if machine.status == "stale":
        yield "It has stopped reporting; run `sudo update-agent doctor` on it."
    if machine.cloned:
        yield "Several machines report under its name; give each a hostname of its own."
    for place in own:
        if place.gap == "failed":
            yield f"Its {place.checker} check failed, so not all was seen; its page has the cause."
        elif place.kind == "process":
            continue  # the system's inventory speaks for what they will run next
        elif not place.gap:
            if fault := flaw.doubt_about(
                place.release, place.ecosystem, in_container=place.kind == "container"
            ):
                yield fault
        elif flaw.may_be_under(place.checker):
            yield _unseen(place)
    if flaw.may_be_in_a_system and not any(place.kind == "system" and place.inventory_id for place in own):
        yield "It sends no inventory of the system's own packages; turn on its package manager's checker."
    for update in unexplained:
        if not flaw.is_placed_in(update.release):
            yield f"No feed has the advisory of its {update.package}; run `update-receiver feeds update`."


def _unseen(place: AnyRow) -> str:
    if place.name:
        name = shorten(place.name, 500)
        return f"{place.checker} has no inventory of {name}; mend the cause, or look by hand."
    return _CLOSED if place.kind == "container" else f"{place.checker} sends no inventory; {_SEND_ONE}."


def _looked_at(flaw: Evidence, own: Sequence[AnyRow]) -> str:
    seen = Counter(kind for kind, _ in {(place.kind, place.name) for place in own if place.inventory_id})
    parts = ["the system"] * bool(seen["system"])
    parts += (plural(seen[kind], kind) for kind in ("container", "project") if seen[kind])
    said = f"No affected version is in {', '.join(parts)}."
    if seen["container"] and flaw.is_of_an_application:
        said += " In containers, only the distribution's packages are seen."
    if any(place.kind == "process" and place.gap for place in own):
        said += " Which versions some processes still run is not known."
    return said
