"""Whether a machine has a flaw. `not_found` is said only with evidence: see `_doubts`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby, islice
from typing import Literal, NamedTuple

from sqlalchemy import ColumnElement, Connection, false, or_, select, union

from protocol.text import plural, shorten
from server_stub.feeds.evidence import Evidence
from server_stub.feeds.lookup import Affected
from server_stub.fleet.findings import EXPLOITED, IS_UPDATE, OBSTACLES, OPEN, on_machines, open_with
from server_stub.fleet.installed import LINES, NO_NEW_VERSION, UPDATES, Way, among, folder_of, ways
from server_stub.fleet.machines import CLONED
from server_stub.fleet.status import machine_status
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import findings, fix_advisories, fixes, inventories, machines, packages, places

State = Literal["update_pending", "needs_restart", "fix_not_offered", "no_fix", "unknown", "not_found"]

_MOST_OF_A_MACHINE = 1000
_TOO_MANY = (
    f"It has the flaw in more than {_MOST_OF_A_MACHINE:,} places; the query `installed` lists them all."
)
_CLOSED = "Its containers were not looked into; set `packages = true` under `[docker]` in its agent's config."

_SEND_ONE = "upgrade its agent, or set `inventory = true` in its config"


class Verdict(NamedTuple):
    state: State
    reason: str
    package: str | None = None
    source: str | None = None
    current_version: str | None = None
    fixed_version: str | None = None


def verdicts(
    connection: Connection, flaw: Evidence, chosen: ColumnElement[bool], now: datetime
) -> Iterator[tuple[AnyRow, Verdict]]:
    """At least one for each of the chosen machines."""
    ids = select(machines.c.id).where(chosen)
    held = select(places, *inventories.c["ecosystem", "release"]).outerjoin(
        inventories, inventories.c.id == places.c.inventory_id
    )
    lines = LINES.where(_may_have(connection, flaw))
    places_of, lines_of = (
        _ByMachine(connection, rows.where(places.c.machine_id.in_(ids)).order_by(places.c.machine_id))
        for rows in (held, lines)
    )
    updates_of = _ByMachine(connection, _concerning(flaw).where(on_machines(chosen)))
    listed = select(
        *machines.c["id", "hostname", "hostname_key", "check_failed"],
        machine_status(connection, now).label("status"),
        CLONED.label("cloned"),
        EXPLOITED.label("exploited"),
    )
    for machine in connection.execute(listed.where(chosen).order_by(machines.c.id)).all():
        own, updates = places_of.get(machine.id), updates_of.get(machine.id)
        found = _found(flaw, lines_of.get(machine.id), updates)
        first = dict.fromkeys(islice(found, _MOST_OF_A_MACHINE))
        if not first:
            doubt = next(_doubts(flaw, machine, own, updates), None)
            first[Verdict("unknown", doubt) if doubt else Verdict("not_found", _looked_at(flaw, own))] = None
        elif next(found, None):
            first[Verdict("unknown", _TOO_MANY)] = None
        yield from ((machine, verdict) for verdict in first)


def _doubts(
    flaw: Evidence, machine: AnyRow, own: Sequence[AnyRow], updates: Sequence[AnyRow]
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
    for update in updates:
        if update.unexplained and not flaw.is_placed_in(update.release):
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


def _may_have(connection: Connection, flaw: Evidence) -> ColumnElement[bool]:
    """A vendor may give its build another source's name, and anybody's kernel may have a kernel's flaw."""
    named = packages.c.feed_name.in_(flaw.packages) | packages.c.name.in_(flaw.packages)
    if flaw.lists_binaries:  # only then is a feed's name not the source's, which has no index
        named |= packages.c.source_package.in_(flaw.packages)
    kernels = packages.c.is_kernel & packages.c.is_running if flaw.is_of_a_kernel else false()
    return among(connection, named | kernels, packages.c.release.is_not(None))


def _concerning(flaw: Evidence) -> AnySelect:
    """The pending updates that may concern it, the ignored ones too."""
    naming = select(fix_advisories.c.fix_id).where(fix_advisories.c.advisory.in_(flaw.names))
    own = fixes.c.feed_name.in_(flaw.packages), fixes.c.inventory_id.is_not(None), fixes.c.unexplained
    fixing = open_with(union(naming, select(fixes.c.id).where(or_(*own)).correlate(None)))
    undescribed = (
        OPEN
        & IS_UPDATE
        & findings.c.ignored.in_([True, False])
        & findings.c.name.in_(select(packages.c.name).where(packages.c.feed_name.in_(flaw.packages)))
    )
    ids = union(*(select(findings.c.id).where(one).correlate(None) for one in (fixing, undescribed)))
    rows = UPDATES.add_columns(fixes.c.unexplained, findings.c.fix_id.in_(naming).label("names_it"))
    return rows.where(findings.c.id.in_(ids)).order_by(findings.c.machine_id)


def _found(flaw: Evidence, lines: Sequence[AnyRow], updates: Sequence[AnyRow]) -> Iterator[Verdict]:
    new_images, told = {update.name for update in updates if update.type == "image"}, set()
    for update in updates:
        if update.fix_id and update.type != "image" and (verdict := _of_update(flaw, update)):
            told |= {update.id, (update.package, verdict.current_version, update.place)}
            yield verdict
    for way in ways(lines, updates):
        line = way.line
        if line.kind != "container" and not way.only_restart:
            if (line.source_package, line.feed_version, folder_of(line.place)) in told:
                continue
            if way.update and way.update.id in told:
                continue
        affected, doubt = flaw.judge(line)
        facts = line.source_package, line.place or None, line.feed_version
        if doubt and not way.only_restart:
            yield Verdict("unknown", doubt, *facts)
        elif affected and (state := _state_of(flaw, way, affected, line.place in new_images)):
            yield Verdict(*state, *facts, affected.fixed)


def _state_of(flaw: Evidence, way: Way, affected: Affected, has_new_image: bool) -> tuple[State, str] | None:
    line = way.line
    if way.restart_to is not None and not flaw.is_left_in(
        line.release, line.feed_name, way.restart_to, line.stream
    ):
        return "needs_restart", _sentence("needs restart")
    if way.only_restart:
        return None
    if not affected.fixed:
        remark = " Its distribution calls it unimportant." * affected.unimportant
        return "no_fix", f"No fixed version exists yet.{remark}"
    if line.kind == "container" and has_new_image:
        return "update_pending", "A newer image is pending; whether it fixes this is not known."
    if line.kind == "container":
        return "fix_not_offered", "A fix exists, but no newer image does."
    if way.other_build and not way.update:
        version = way.other_build.new_version
        return (
            "update_pending",
            f"Another publisher's {version} is pending; whether it fixes this is not known.",
        )
    obstacle = "needs Pro" if affected.needs_pro else "not checked" if line.found else "not offered"
    return "fix_not_offered", _sentence(obstacle)


def _of_update(flaw: Evidence, update: AnyRow) -> Verdict | None:
    """None unless it fixes the flaw, or the host's own tool names the flaw."""
    had = flaw.holding(update.release, update.feed_name, update.current, update.stream)
    new = update.release, update.feed_name, update.new, update.stream
    # Where the feed can judge neither version, the word of the host's tool stands.
    left = update.new in NO_NEW_VERSION or (flaw.is_left_in(*new) if had else flaw.holding(*new))
    if (had and left) or not (had or update.names_it):
        return None
    state: State = "update_pending"
    remarks = "; ".join(filter(None, [update.phasing, update.ignored and "ignored by a rule of the host"]))
    reason = f"The pending update to {update.new_version} fixes it{f' ({remarks})' * bool(remarks)}."
    if update.new == "unknown":
        state, reason = (
            "unknown",
            "Its checker knows the flaw, but could not look for a fix; its page has the cause.",
        )
    elif left:
        state, reason = "no_fix", "Its checker knows the flaw, and of no version without it."
    elif update.checker == "restart":
        state, reason = "needs_restart", _sentence("needs restart")
    elif update.phasing == "pinned":
        state, reason = "fix_not_offered", _sentence("pinned")
    # A package manager's `source` is the archive of the new version, and no place on the machine.
    source = update.source if update.place or update.checker == "restart" else None
    fixed = None if left else (had and had.fixed) or update.new
    return Verdict(state, reason, update.package, source, update.current, fixed)


def _sentence(obstacle: str) -> str:
    return f"{OBSTACLES[obstacle][0].upper()}{OBSTACLES[obstacle][1:]}."


class _ByMachine:
    """Rows in the order of their machines' ids, handed out a machine at a time."""

    def __init__(self, connection: Connection, rows: AnySelect) -> None:
        found = connection.execute(rows.execution_options(yield_per=1000))
        self._groups = groupby(found, key=lambda row: row.machine_id)
        self._next = next(self._groups, None)

    def get(self, machine_id: int) -> list[AnyRow]:
        if self._next is None or self._next[0] != machine_id:
            return []
        rows, self._next = list(self._next[1]), next(self._groups, None)
        return rows
