"""Starting a machine's deadlines, and carrying them from findings that have ended to those that go on."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta

from sqlalchemy import Connection, bindparam, select

from server_stub.findings.proof import Proof, earliest, is_restart, where
from server_stub.fleet.deadlines import CLOCKS, earlier, later
from server_stub.fleet.findings import CHANGE, IS_FOUND, OPEN, PATCHED
from server_stub.fleet.installed import INSTALLED
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, Id, Time
from server_stub.store.database import execute_each
from server_stub.store.tables import findings, fixes, packages, places

LONGEST_DOUBT = timedelta(days=2)  # from an install to the news that it needs a restart
_ROLLBACK = timedelta(days=7)  # a version that comes back later, as with a reinstall, starts anew

_MACHINE = bindparam("machine", type_=Id)
_UNCLOSED = findings.c.machine_id == _MACHINE, ~findings.c.closed
_FLAWED = select(fixes.c.exploited_since).where(fixes.c.id == findings.c.fix_id, fixes.c.flaw_count > 0)
_KNOWN_SINCE = earlier(bindparam("since", type_=Time), _FLAWED.scalar_subquery())
# An update that its host calls regular is a security fix from when a feed says so, or its flaw is exploited.
_START = (
    findings.update()
    .where(*_UNCLOSED, findings.c.security_since.is_(None), _FLAWED.exists())
    .values(security_since=later(findings.c.first_seen_at, _KNOWN_SINCE))
)
_TIMED = select(
    *findings.c["id", "kind", "checker", "place", "package", "current_version"], *findings.c[CLOCKS]
)
_TIMED = _TIMED.where(findings.c.machine_id == _MACHINE, findings.c.security_since.is_not(None))
# A service's "old libssl.so" and an image's tag are the same from one occasion to the next.
_NAMES_A_BUILD = (findings.c.checker != "restart") | IS_FOUND, findings.c.type != "image"
_PAST = _TIMED.where(~OPEN, *_NAMES_A_BUILD, ~PATCHED | (findings.c.resolved_at > bindparam("lately")))
_PRESENT = _TIMED.where(
    OPEN, findings.c.package.in_(_PAST.with_only_columns(findings.c.package).correlate(None))
)
_RUNNING = (
    select(places.c.name, *packages.c["source_package", "is_kernel"])
    .select_from(INSTALLED)
    .where(places.c.machine_id == _MACHINE, packages.c.is_running)
)
_SOURCES = select(*packages.c["name", "source_package"]).distinct()
_SOURCES = _SOURCES.where(packages.c.name.in_(bindparam("names", expanding=True)))

Succession = tuple[AnyRow, list[AnyRow]]
"""A finding, and the ended ones whose deadline it takes over."""


def start_clocks(connection: Connection, machine: AnyRow) -> None:
    """A version that has had a deadline in this place goes on with it, unless it was patched long ago."""
    own = {"machine": machine.id, "lately": machine.dated_at - _ROLLBACK}
    connection.execute(_START, {"machine": machine.id, "since": machine.unsettled_since})
    if not (present := connection.execute(_PRESENT, own).all()):
        return
    past = defaultdict(list)
    for row in connection.execute(_PAST, own):
        past[where(row), row.current_version].append(row)
    pairs = ((row, past[where(row), row.current_version]) for row in present)
    hand_on(connection, (pair for pair in pairs if any(_is_older(one, pair[0]) for one in pair[1])))


def hand_on(connection: Connection, successions: Iterable[Succession]) -> None:
    changes = (
        {
            "finding": row.id,
            "offered_since": None,
            **{name: earliest(getattr(one, name) for one in (row, *before)) for name in CLOCKS},
        }
        for row, before in successions
    )
    execute_each(connection, CHANGE, changes)


def successors(
    connection: Connection, machine: AnyRow, proof: Proof, ended: Sequence[AnyRow], others: Sequence[AnyRow]
) -> Iterator[Succession]:
    """Of the `others`: a restart with the updates that made it due, and any other with those whose flaws
    it carries on."""
    by_name = defaultdict(list)
    last = {row.package: row.resolved_at for row in sorted(ended, key=lambda row: row.resolved_at)}
    lately = (row for row in ended if row.awaits_restart or row.resolved_at == last[row.package])
    for row in (row for row in lately if row.security_since and not is_restart(row)):
        for name in {row.package, row.name}:
            by_name[name].append(row)
    restarted = _packages_behind(connection, machine, list(filter(is_restart, others)))
    for row in others:
        if is_restart(row):
            own = (one for name in restarted[row.id] for one in by_name[name] if not one.place)
            own = (
                one
                for one in own
                if one.awaits_restart or row.first_seen_at - one.resolved_at <= LONGEST_DOUBT
            )
            before = [one for one in own if not (one.patched and proof.is_idle(one))]
        else:
            own = (one for one in by_name[row.package] if where(one) == where(row))
            before = [one for one in own if not one.patched or _outlasted(proof, one, row)]
        if before:
            yield row, before


def _packages_behind(
    connection: Connection, machine: AnyRow, restarts: Sequence[AnyRow]
) -> dict[int, set[str]]:
    """By each restart's id, every name that the packages which it would renew may go by."""
    running, sources = defaultdict(set), defaultdict(set)
    if any(row.checker == "restart" for row in restarts):
        for place, package, is_kernel in connection.execute(_RUNNING, {"machine": machine.id}):
            running["kernel" if is_kernel else place].add(package)
    for some in portions({word for row in restarts for word in row.new_version.split()}, 1000):
        for name, package in connection.execute(_SOURCES, {"names": some}):
            sources[name].add(package)
    return {
        row.id: {row.package, row.source, *running[row.name]}.union(
            *({word, *sources[word]} for word in row.new_version.split())
        )
        for row in restarts
    }


def _is_older(one: AnyRow, other: AnyRow) -> bool:
    return bool(one.security_since < other.security_since)


def _outlasted(proof: Proof, patched: AnyRow, successor: AnyRow) -> bool:
    """Whether an older flaw has survived the install. After a step, the admin has done all that could be."""
    is_older = patched.kind != "step" and _is_older(patched, successor)
    return is_older and not proof.flaws(patched).keys().isdisjoint(proof.flaws(successor))
