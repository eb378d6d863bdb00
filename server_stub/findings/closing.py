"""Starting a machine's deadlines, handing them on, and closing what has ended. Matching must be done."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

from sqlalchemy import Connection, bindparam, or_, select

from server_stub.findings.proof import Flaws, Proof, earliest, is_restart, where
from server_stub.fleet.deadlines import CLOCKS, Deadlines, earlier, later
from server_stub.fleet.findings import OPEN, PATCHED
from server_stub.fleet.installed import INSTALLED
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, Id, Time
from server_stub.store.database import execute_each
from server_stub.store.tables import events, findings, fixes, packages, places

_ROWS_AT_ONCE = 1000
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
_CONCERNED = or_(
    findings.c.package.in_(bindparam("packages", expanding=True)),
    *(column == "restart" for column in findings.c["kind", "checker"]),
)
_OPEN = select(findings).where(*_UNCLOSED, OPEN, findings.c.security_since.is_not(None), _CONCERNED)
# While the check for restarts fails, a fix may not be running yet. Its proof waits a while.
_RESTARTS_UNSEEN = select(events.c.id).where(
    events.c.machine_id == _MACHINE,
    events.c.kind == "failing",
    events.c.subject == "restart",
    ~events.c.ended,
)
_LONGEST_DOUBT = timedelta(days=2)
_CHANGE = findings.update().where(findings.c.id == bindparam("finding"))
_RUNNING = (
    select(places.c.name, *packages.c["source_package", "is_kernel"])
    .select_from(INSTALLED)
    .where(places.c.machine_id == _MACHINE, packages.c.is_running)
)
_SOURCES = select(*packages.c["name", "source_package"]).distinct()
_SOURCES = _SOURCES.where(packages.c.name.in_(bindparam("names", expanding=True)))


class Closing:
    """For one transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection, due_at = connection, Deadlines(connection).due_at
        facts = select(findings, fixes.c.release, PATCHED.label("patched"), due_at.label("due_at"))
        facts = facts.outerjoin_from(findings, fixes, fixes.c.id == findings.c.fix_id).where(
            *_UNCLOSED, ~OPEN
        )
        order = *findings.c["awaits_restart", "package"], findings.c.kind.desc(), findings.c.id
        self._ended = facts.order_by(*order).limit(_ROWS_AT_ONCE)
        self.room = _ROWS_AT_ONCE
        self._known: dict[int, Flaws] = {}

    def conclude(self, machine: AnyRow) -> bool:
        """False if there is more than this transaction has `room` for."""
        connection, own = self._connection, {"machine": machine.id}
        connection.execute(_START, {**own, "since": machine.unsettled_since})
        if machine.suspected_since:
            Proof(connection, machine, (), self._known).withdraw()
        if not (ended := connection.execute(self._ended, own).all()):
            return True
        self.room -= len(ended)
        if is_cut := len(ended) == _ROWS_AT_ONCE:  # the rows of a package make one proof
            ended = [row for row in ended if row.package != ended[-1].package] or ended
        still_open = connection.execute(_OPEN, {**own, "packages": [row.package for row in ended]}).all()
        proof = Proof(connection, machine, [*still_open, *ended], self._known)
        waiting = self._hand_on(machine, proof, ended, still_open)
        if connection.scalar(_RESTARTS_UNSEEN, own):
            lately = machine.dated_at - _LONGEST_DOUBT
            waiting |= {
                row.id for row in ended if row.due_at and (row.awaits_restart or row.resolved_at > lately)
            }
        spent = {row.id for row in ended if proof.is_idle(row)}
        done = [row for row in ended if row.id not in waiting and row.id not in spent]
        on_time = proof.write(row for row in done if row.patched)
        closed = ({"finding": row.id, "closed": True, "on_time": on_time.get(row.id)} for row in done)
        execute_each(connection, _CHANGE, closed)
        if gone := [*spent, *(row.id for row in done if row.kind == "part")]:
            connection.execute(findings.delete().where(findings.c.id.in_(gone)))
        return not (is_cut and (done or spent))

    def _hand_on(
        self, machine: AnyRow, proof: Proof, ended: Sequence[AnyRow], still_open: Sequence[AnyRow]
    ) -> set[int]:
        """Gives the ids of the ended findings that await a restart."""
        changes, waiting = [], set()
        for row, before in self._successors(machine, proof, ended, still_open):
            clocks = {name: earliest(getattr(one, name) for one in (row, *before)) for name in CLOCKS}
            changes.append({"finding": row.id, "offered_since": None, **clocks})
            waiting |= {one.id for one in before if one.patched and is_restart(row)}
        execute_each(self._connection, _CHANGE, changes)
        execute_each(self._connection, _CHANGE, [{"finding": id, "awaits_restart": True} for id in waiting])
        return waiting

    def _successors(
        self, machine: AnyRow, proof: Proof, ended: Sequence[AnyRow], still_open: Sequence[AnyRow]
    ) -> Iterator[tuple[AnyRow, list[AnyRow]]]:
        """Each open finding with the ended ones whose deadline it takes over: a restart with the updates that
        made it due, and any other with those whose flaws it carries on."""
        by_name = defaultdict(list)
        last = {row.package: row.resolved_at for row in sorted(ended, key=lambda row: row.resolved_at)}
        lately = (row for row in ended if row.awaits_restart or row.resolved_at == last[row.package])
        for row in (row for row in lately if row.security_since):
            for name in {row.package, row.name}:
                by_name[name].append(row)
        running = defaultdict(set)
        if any(row.checker == "restart" for row in still_open):
            for place, package, is_kernel in self._connection.execute(_RUNNING, {"machine": machine.id}):
                running["kernel" if is_kernel else place].add(package)
        sources = defaultdict(set)
        words = {word for row in still_open if is_restart(row) for word in row.new_version.split()}
        for some in portions(words, 1000):
            for name, package in self._connection.execute(_SOURCES, {"names": some}):
                sources[name].add(package)
        for row in still_open:
            if is_restart(row):
                names = {row.package, row.source, *running[row.name]}
                names.update(name for word in row.new_version.split() for name in (word, *sources[word]))
                own = (one for name in names for one in by_name[name] if not (one.place or is_restart(one)))
                before = [one for one in own if not (one.patched and proof.is_idle(one))]
            else:
                own = (
                    one for one in by_name[row.package] if not is_restart(one) and where(one) == where(row)
                )
                before = [one for one in own if not one.patched or _outlasted(proof, one, row)]
            if before:
                yield row, before


def _outlasted(proof: Proof, patched: AnyRow, successor: AnyRow) -> bool:
    """Whether an older flaw has survived the install. After a step, the admin has done all that could be."""
    is_older = patched.kind != "step" and patched.security_since < successor.security_since
    return is_older and not proof.flaws(patched).keys().isdisjoint(proof.flaws(successor))
