"""Where a flaw is found: in an inventory, or by a pending update that fixes it."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import chain, islice
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

from sqlalchemy import ColumnElement, Connection, false, select, union

from server_stub.feeds.evidence import Evidence
from server_stub.feeds.lookup import Affected
from server_stub.fleet.findings import IS_UPDATE, OBSTACLES, REMEDIES, on_machines, open_named, open_with
from server_stub.fleet.installed import NO_NEW_VERSION, UPDATES, Way, among, folder_of, ways
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.rows import ByMachine
from server_stub.store.tables import (
    findings,
    fix_advisories,
    fixes,
    inventory_packages,
    machines,
    packages,
    places,
)

State = Literal["update_pending", "needs_restart", "fix_not_offered", "no_fix", "unknown", "not_found"]

MOST_OF_A_MACHINE = 1000

_NO_IMAGE = "A fix exists, but no newer image does."

_HELD = select(
    places.c.machine_id, inventory_packages.c.package_id, *places.c["kind", "checker", "found", "name"]
).join(inventory_packages, inventory_packages.c.inventory_id == places.c.inventory_id)
_RUNNING_KERNELS = select(packages.c.id).where(packages.c.is_running, packages.c.is_kernel).correlate(None)
_Cells = tuple[Any, ...]


class Verdict(NamedTuple):
    state: State
    reason: str
    package: str | None = None
    source: str | None = None
    current_version: str | None = None
    fixed_version: str | None = None


class Sightings:
    """Machines and containers that are alike as far as the flaw goes are judged once."""

    def __init__(self, connection: Connection, flaw: Evidence, chosen: ColumnElement[bool]) -> None:
        self._connection, self._flaw = connection, flaw
        candidates = _may_have(flaw)
        self._packages = _suspects(flaw, connection.execute(select(packages).where(*candidates)).all())
        held = _HELD.where(
            among(connection, *candidates) if self._packages else false(),
            (places.c.machine_id + 0).in_(select(machines.c.id).where(chosen)),
        )
        updates = _concerning(flaw).where(on_machines(chosen))
        self._held, self._updates = ByMachine(connection, held), ByMachine(connection, updates)
        self._fields = updates.selected_columns.keys()[1:]
        self._judged = lru_cache(maxsize=500)(self._judge)

    def on(self, machine_id: int) -> list[Verdict]:
        """At most one more than `MOST_OF_A_MACHINE`. Ask in the order of the ids."""
        own, inside = [], []
        for _, id, kind, checker, found, place in self._held.get(machine_id):
            if id in self._packages and kind == "container":
                has_new_image = (machine_id, place) in self._new_images
                for verdict in self._judged(((id, kind, checker, found, ""),), (), has_new_image):
                    inside.append(verdict._replace(source=place or None))
            elif id in self._packages:
                own.append((id, kind, checker, found, place))
        updates = tuple(row[1:] for row in self._updates.get(machine_id))
        found = dict.fromkeys(chain(self._judged(tuple(own), updates, False), inside))
        return list(islice(found, MOST_OF_A_MACHINE + 1))

    @cached_property
    def _new_images(self) -> set[_Cells]:
        images = open_with(select(fixes.c.id).where(fixes.c.inventory_id.is_not(None)))
        return set(
            map(tuple, self._connection.execute(select(*findings.c["machine_id", "name"]).where(images)))
        )

    def _judge(self, held: Sequence[_Cells], updates: Sequence[_Cells], has_new_image: bool) -> list[Verdict]:
        lines: list[Any] = [
            SimpleNamespace(
                **self._packages[id]._asdict(), kind=kind, checker=checker, found=found, place=place
            )
            for id, kind, checker, found, place in held
        ]
        pending: list[Any] = [
            SimpleNamespace(id=number, **dict(zip(self._fields, cells, strict=True)))
            for number, cells in enumerate(updates)
        ]
        return list(islice(_found(self._flaw, lines, pending, has_new_image), MOST_OF_A_MACHINE + 1))


def _may_have(flaw: Evidence) -> tuple[ColumnElement[bool], ...]:
    """A vendor may give its build another source's name, and anybody's kernel may have a kernel's flaw."""
    named = packages.c.feed_name.in_(flaw.packages) | packages.c.name.in_(flaw.packages)
    if flaw.lists_binaries:  # only then is a feed's name not the source's
        named |= packages.c.source_package.in_(flaw.packages)
    kernels = packages.c.id.in_(_RUNNING_KERNELS) if flaw.is_of_a_kernel else false()
    return named | kernels, packages.c.release.is_not(None)


def _suspects(flaw: Evidence, candidates: Sequence[AnyRow]) -> dict[int, AnyRow]:
    """Those that have it or may have, and the versions to which a restart could lead."""
    suspects = {one.id: one for one in candidates if any(flaw.judge(one))}
    running = {one.feed_name for one in suspects.values() if one.is_running}
    return suspects | {one.id: one for one in candidates if one.feed_name in running}


def _concerning(flaw: Evidence) -> AnySelect:
    """The pending updates that may concern it, the ignored ones too."""
    naming = select(fix_advisories.c.fix_id).where(fix_advisories.c.advisory.in_(flaw.names))
    fixing = open_with(
        union(naming, select(fixes.c.id).where(fixes.c.feed_name.in_(flaw.packages)).correlate(None))
    )
    undescribed = open_named(
        findings.c.name.in_(select(packages.c.name).where(packages.c.feed_name.in_(flaw.packages)))
    )
    ids = union(*(select(findings.c.id).where(one).correlate(None) for one in (fixing, undescribed)))
    facts = (column for column in UPDATES.selected_columns if column.name not in ("id", "machine_id"))
    rows = select(findings.c.machine_id, *facts, findings.c.fix_id.in_(naming).label("names_it"))
    joined = rows.outerjoin_from(findings, fixes, fixes.c.id == findings.c.fix_id)
    return joined.where(findings.c.id.in_(ids), IS_UPDATE)


def _found(
    flaw: Evidence, lines: Sequence[AnyRow], updates: Sequence[AnyRow], has_new_image: bool
) -> Iterator[Verdict]:
    told = set()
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
        elif affected and (state := _state_of(flaw, way, affected, has_new_image)):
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
        return "fix_not_offered", _NO_IMAGE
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


REMEDY_FOR = {_sentence(obstacle): remedy for obstacle, remedy in REMEDIES.items()} | {
    _NO_IMAGE: "Rebuild the image, or move to a tag that still gets updates."
}
"""By a verdict's reason."""
