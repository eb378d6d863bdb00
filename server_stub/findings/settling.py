"""The findings that no agent lists: a flaw's fix is out of reach, or awaits a restart."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, select

from server_stub.findings.closing import Closing
from server_stub.findings.fixes import Fix, add_fixes
from server_stub.findings.needs import UNSETTLED
from server_stub.findings.steps import NOT_ENDED, note_steps
from server_stub.fleet.findings import CHANGE, IS_FOUND, OPEN, Ending
from server_stub.fleet.installed import LINES, UPDATES, Way, ways
from server_stub.fleet.patch_first import RANK
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, AnySelect, Id, name_key
from server_stub.store.database import Database, execute_each
from server_stub.store.tables import findings, fixes, inventory_packages, machines, matches, packages, places

_MACHINES_AT_ONCE = 25
_IDENTITY = "id", "report_id", "retired_at"
_MOST_LINES = 20_000  # with flaws, of one machine
_MACHINE = bindparam("machine", type_=Id)
_UNSETTLED = select(machines).where(UNSETTLED)
_OWN = LINES.where(places.c.machine_id == _MACHINE, places.c.kind != "container")
_FLAWED = _OWN.join(fixes, fixes.c.id == packages.c.fix_id).where(fixes.c.flaw_count > 0).order_by(*RANK)
_NAMED = _OWN.where(inventory_packages.c.name_key.in_(bindparam("keys", expanding=True)))
_UPDATES = UPDATES.where(findings.c.machine_id == _MACHINE)
_FOUND = select(findings).where(findings.c.machine_id == _MACHINE, IS_FOUND)
_OPEN = _FOUND.where(OPEN)
_ENDED = _FOUND.where(findings.c.resolved_at >= bindparam("since")).order_by(findings.c.id.desc())
_RATED = select(*fixes.c["id", "flaw_count"], *matches.c["fixed_version", "needs_pro"]).outerjoin(
    matches, (matches.c.fix_id == fixes.c.id) & (matches.c.flaw_id == fixes.c.worst_id)
)


class _Finding(NamedTuple):
    kind: str
    checker: str
    place: str
    name: str
    current_version: str
    new_version: str
    package: str
    phasing: str
    fix_id: int


class _Changes(NamedTuple):
    machine: AnyRow
    added: list[_Finding]
    changed: dict[int, _Finding]
    moved: dict[int, str]
    ended: list[dict[str, Any]]


def settle(database: Database) -> bool:
    """Settles some of the machines that are due. False if none is."""
    missing: set[Fix] = set()
    done = []
    with database.read() as connection:
        due = connection.execute(_UNSETTLED.limit(_MACHINES_AT_ONCE)).all()
        if due and connection.scalar(select(fixes.c.id).where(~fixes.c.rated).limit(1)):
            return True
        for machine in due:
            candidates = list(_candidates(connection, machine.id))
            ids = {fix.id: fix for _, _, fix in candidates}
            rated = {
                row.id: row
                for some in portions(ids, 1000)
                for row in connection.execute(_RATED.where(fixes.c.id.in_(some)))
            }
            if unknown := [fix for id, fix in ids.items() if id not in rated]:
                missing.update(unknown)  # these are matched first, and then it is settled again
            else:
                wanted = {
                    _finding(*one, rated[one[2].id]) for one in candidates if rated[one[2].id].flaw_count
                }
                done.append(_compare(connection, machine, wanted))
    if due:
        with database.write_in_passing() as connection:
            add_fixes(connection, missing)
            closing = Closing(connection)
            for changes in done:
                if closing.room > 0 and _apply(connection, changes) and closing.conclude(changes.machine):
                    this = machines.update().where(machines.c.id == changes.machine.id)
                    connection.execute(this.values(unsettled_since=None))
    return bool(due)


def _candidates(connection: Connection, machine_id: int) -> Iterator[tuple[str, Way, Fix]]:
    """A container has none: its flaws count only while a newer image is on offer, and belong to that."""
    lines = list(connection.execute(_FLAWED.limit(_MOST_LINES), {"machine": machine_id}))
    if not lines:
        return
    flawed = {(line.id, line.place) for line in lines}
    if running := {line.name_key for line in lines if line.is_running}:
        siblings = connection.execute(_NAMED, {"machine": machine_id, "keys": list(running)[:1000]})
        lines += (line for line in siblings if line.release and (line.id, line.place) not in flawed)
    for way in ways(lines, connection.execute(_UPDATES, {"machine": machine_id}).all()):
        line = way.line
        if (line.id, line.place) in flawed:
            fix = Fix(line.source_package, line.release, line.feed_name, line.feed_version, line.stream)
            if way.restart_to is not None:
                yield (
                    "restart",
                    way,
                    fix._replace(new=way.restart_to, offered=True) if way.restart_to else fix,
                )
            if not way.only_restart:
                yield "out_of_reach", way, fix._replace(new=way.update.new if way.update else way.restart_to)


def _finding(kind: str, way: Way, fix: Fix, rated: AnyRow) -> _Finding:
    line = way.line
    if kind == "restart":
        obstacle = "needs restart"
    elif way.other_build and not way.update:
        obstacle = "other build"
    else:
        obstacle = "needs Pro" if rated.needs_pro else "not checked" if line.found else "not offered"
    versions = fix.current, fix.new if fix.offered and fix.new else rated.fixed_version
    return _Finding(kind, way.checker, line.place, fix.feed_name, *versions, fix.package, obstacle, fix.id)


def _compare(connection: Connection, machine: AnyRow, wanted: set[_Finding]) -> _Changes:
    """A finding goes on, with its clock, while its package has any version with such a flaw.
    So does one that ended while a clone is suspected, if its version is back."""
    known = _read(connection, _OPEN, machine)
    ended = _read(connection, _ENDED, machine) if machine.suspected_since else {}
    oldest = {was[:5]: id for id, was in ended.items()}
    new, changed, moved, gone = defaultdict(list), {}, {}, {}
    for one in sorted(wanted - set(known.values())):
        new[one[:4]].append(one)
    for id, was in known.items():
        if was in wanted:
            continue
        if not new[was[:4]]:
            gone[id] = was
            continue
        now = changed[id] = new[was[:4]].pop()
        if now.current_version != was.current_version and was.kind != "restart" and not machine.cloned_at:
            moved[id] = now.current_version
    added = []
    for one in chain.from_iterable(new.values()):
        if back := oldest.pop(one[:5], None):
            changed[back] = one
        else:
            added.append(one)
    endings = [
        {"finding": id, "ending": ending, "to_version": version}
        for id, ending, version in _endings(connection, machine.id, gone)
    ]
    return _Changes(machine, added, changed, moved, endings)


def _read(connection: Connection, statement: AnySelect, machine: AnyRow) -> dict[int, _Finding]:
    rows = connection.execute(statement, {"machine": machine.id, "since": machine.suspected_since})
    return {row.id: _Finding(*(getattr(row, name) for name in _Finding._fields)) for row in rows}


def _endings(
    connection: Connection, machine_id: int, gone: dict[int, _Finding]
) -> Iterator[tuple[int, Ending, str | None]]:
    """Where the version is still there, an update has taken its place, or a feed was wrong."""
    if not gone:
        return
    seen = set(
        connection.scalars(
            select(places.c.name).where(places.c.machine_id == machine_id, places.c.gap.is_(None))
        )
    )
    versions = defaultdict(set)
    for keys in portions({name_key(was.name) for was in gone.values()}, 1000):
        for line in connection.execute(_NAMED, {"machine": machine_id, "keys": keys}):
            if line.is_running or not line.is_kernel:
                versions[line.place, line.feed_name].add(line.feed_version)
    for id, was in gone.items():
        now = versions[was.place, was.name]
        if was.current_version in now:
            yield id, "replaced", None
        elif now or was.kind == "restart":
            yield id, "updated", was.new_version if was.new_version in now or not now else max(now)
        else:
            yield id, "removed" if was.place in seen else "not_watched", None


def _apply(connection: Connection, changes: _Changes) -> bool:
    """False if the machine has reported again meanwhile."""
    machine = changes.machine
    unchanged = (column == getattr(machine, column.name) for column in machines.c[_IDENTITY])
    if not connection.scalar(select(machines.c.id).where(*unchanged)):
        return False
    end = {"resolved_at": machine.dated_at, "ended_by": machine.report_id}
    own = {
        "machine_id": machine.id,
        "type": "regular",
        "priority": "normal",
        "first_seen_at": machine.dated_at,
    }
    note_steps(connection, "part", changes.moved, machine.dated_at)
    changed = ({"finding": id, **NOT_ENDED, **now._asdict()} for id, now in changes.changed.items())
    execute_each(connection, CHANGE, changed)
    execute_each(connection, CHANGE, (row | end for row in changes.ended))
    execute_each(connection, findings.insert(), (own | one._asdict() for one in changes.added))
    return True
