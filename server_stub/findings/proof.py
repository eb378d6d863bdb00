"""Starting a machine's deadlines, and writing the proof of its patches. Matching must be up to date."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, bindparam, or_, select

from server_stub.fleet.deadlines import CLOCKS, Deadlines, earlier, later
from server_stub.fleet.findings import OPEN, PATCHED, flaws_of
from server_stub.fleet.installed import INSTALLED
from server_stub.store.columns import AnyRow, AnySelect, Id, Time, id_of
from server_stub.store.database import add_missing, execute_each
from server_stub.store.tables import events, findings, fixes, flaw_lists, flaws, packages, patches, places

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
# While the check for restarts fails, a fix may not be running yet. Its proof waits a while.
_RESTARTS_UNSEEN = select(events.c.id).where(
    events.c.machine_id == _MACHINE,
    events.c.kind == "failing",
    events.c.subject == "restart",
    ~events.c.ended,
)
_LONGEST_DOUBT = timedelta(days=2)
_CHANGE = findings.update().where(findings.c.id == bindparam("finding"))
_THEIRS = select(packages.c.fix_id).select_from(INSTALLED).where(places.c.machine_id == _MACHINE)
_RUNNING = _THEIRS.with_only_columns(places.c.name, *packages.c["source_package", "is_kernel"]).where(
    packages.c.is_running
)

_Where = tuple[str, str, str]
_Left = Callable[[_Where, datetime], list[AnyRow]]
_Flaws = dict[str, bool]  # whether each is exploited


class Proof:
    """For one transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        facts = select(findings, PATCHED.label("patched"), Deadlines(connection).due_at.label("due_at"))
        facts = facts.outerjoin_from(findings, fixes, fixes.c.id == findings.c.fix_id).where(*_UNCLOSED)
        self._ended = facts.where(~OPEN).order_by(
            *findings.c["awaits_restart", "package"], findings.c.kind.desc(), findings.c.id
        )
        self._open = select(findings).where(
            *_UNCLOSED, OPEN, findings.c.security_since.is_not(None), _CONCERNED
        )
        self.room = _ROWS_AT_ONCE
        self._of_fix: dict[int, _Flaws] = {}

    def conclude(self, machine: AnyRow) -> bool:
        """False if there is more than this transaction has `room` for."""
        own = {"machine": machine.id}
        self._connection.execute(_START, {**own, "since": machine.unsettled_since})
        if not (ended := self._connection.execute(self._ended.limit(_ROWS_AT_ONCE), own).all()):
            return True
        self.room -= len(ended)
        still_open = self._connection.execute(
            self._open, {**own, "packages": [row.package for row in ended]}
        ).all()
        left = _left_after([*still_open, *ended])
        idle = {row.id for row in ended if self._is_idle(row, left)}
        changes, waiting = [], set()
        for row, before in self._successors(machine, ended, still_open, idle):
            clocks = {name: _first(getattr(one, name) for one in (row, *before)) for name in CLOCKS}
            changes.append({"finding": row.id, "offered_since": None, **clocks})
            waiting |= {one.id for one in before if one.patched and _is_restart(row)}
        execute_each(self._connection, _CHANGE, changes)
        execute_each(self._connection, _CHANGE, [{"finding": id, "awaits_restart": True} for id in waiting])
        if self._connection.scalar(_RESTARTS_UNSEEN, own):
            lately = machine.dated_at - _LONGEST_DOUBT
            waiting |= {
                row.id for row in ended if row.due_at and (row.awaits_restart or row.resolved_at > lately)
            }
        done = [row for row in ended if row.id in idle or row.id not in waiting]
        self._close(machine, [row for row in done if row.id not in idle], left)
        if spent := [row.id for row in done if row.id in idle or row.kind == "part"]:
            self._connection.execute(findings.delete().where(findings.c.id.in_(spent)))
        return len(ended) < _ROWS_AT_ONCE or not done

    def _successors(
        self, machine: AnyRow, ended: Sequence[AnyRow], still_open: Sequence[AnyRow], idle: set[int]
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
        for row in still_open:
            if _is_restart(row):
                names = {row.package, row.source, *row.new_version.split(), *running[row.name]}
                of_system = (one for name in names for one in by_name[name] if not one.place)
                before = [
                    one for one in of_system if not (_is_restart(one) or (one.patched and one.id in idle))
                ]
            else:
                before = [one for one in by_name[row.package] if self._carries_on(row, one)]
            if before:
                yield row, before

    def _carries_on(self, row: AnyRow, ended: AnyRow) -> bool:
        """After a step, nothing was left of what had been on offer."""
        if ended.place != row.place or not ended.patched:
            return bool(ended.place == row.place)
        is_older = ended.kind != "step" and ended.security_since < row.security_since
        return is_older and not self._flaws([ended]).keys().isdisjoint(self._flaws([row]))

    def _is_idle(self, ended: AnyRow, left: _Left) -> bool:
        """Whether it proves nothing: it was replaced, or all of its flaws are still installed."""
        if not ended.patched or ended.kind not in ("part", "out_of_reach"):
            return bool(ended.ending == "replaced")
        installed = self._flaws(
            [one for one in left(_where(ended), ended.resolved_at) if one.kind != "restart"]
        )
        return self._flaws([ended]).keys() <= installed.keys()

    def _close(self, machine: AnyRow, done: Sequence[AnyRow], left: _Left) -> None:
        groups, on_time = defaultdict(list), {}
        for row in (row for row in done if row.patched):
            fixed_at = machine.dated_at if row.awaits_restart else row.resolved_at
            groups[_where(row), fixed_at].append(row)
            on_time[row.id] = row.due_at and fixed_at <= row.due_at
        if made := [
            self._patch(machine, rows, time, left(where, time)) for (where, time), rows in groups.items()
        ]:
            lists = {patch["flaw_list_id"]: names for patch, names in made}
            add_missing(self._connection, flaw_lists, ({"id": id, "names": lists[id]} for id in lists))
            self._connection.execute(patches.insert(), [patch for patch, _ in made])
        execute_each(
            self._connection,
            _CHANGE,
            [{"finding": row.id, "closed": True, "on_time": on_time.get(row.id)} for row in done],
        )

    def _patch(
        self, machine: AnyRow, rows: Sequence[AnyRow], fixed_at: object, left: Sequence[AnyRow]
    ) -> tuple[dict[str, Any], list[str]]:
        """It names only the flaws that are gone."""
        first = next((row for row in rows if not _is_restart(row)), rows[0])
        had, has = self._flaws(rows), self._flaws(left)
        if had and first.type == "image" and first.ending == "updated":
            inside = _THEIRS.where(places.c.name == first.name).params(machine=machine.id)
            has = self._read(inside) if self._connection.scalar(select(inside.exists())) else had
        names = [name for name in had if name not in has]
        return {
            **dict(zip(("checker", "place", "package"), _where(first), strict=True)),
            **{name: getattr(machine, name) for name in ("hostname", "hostname_key", "tags")},
            "machine_id": machine.id,
            "from_version": first.current_version,
            "to_version": first.to_version,
            "flaw_list_id": id_of(names),
            "exploited": any(had[name] for name in names),
            "first_seen_at": _first(time for row in rows for time in (row.first_seen_at, row.security_since)),
            "due_at": _first(row.due_at for row in rows),
            "fixed_at": fixed_at,
        }, names

    def _flaws(self, rows: Sequence[AnyRow]) -> _Flaws:
        found: _Flaws = {}
        for id in dict.fromkeys(row.fix_id for row in rows if row.fix_id and row.security_since):
            if id not in self._of_fix:
                self._of_fix[id] = self._read(select(fixes.c.id).where(fixes.c.id == id))
            found |= self._of_fix[id]
        return found

    def _read(self, fix_ids: AnySelect) -> _Flaws:
        named = flaws_of(fix_ids).with_only_columns(flaws.c.name, flaws.c.exploited_since.is_not(None))
        return dict(self._connection.execute(named).all())


def _left_after(rows: Iterable[AnyRow]) -> _Left:
    """What was still open in a place after a time. Several reports may have come since the last proof."""
    by_place = defaultdict(list)
    for row in rows:
        by_place[_where(row)].append(row)
    return lambda where, time: [
        one for one in by_place[where] if not one.resolved_at or one.resolved_at > time
    ]


def _is_restart(row: AnyRow) -> bool:
    return "restart" in (row.kind, row.checker)


def _where(row: AnyRow) -> _Where:
    """A restart's own place is the service, but the package is the system's."""
    return row.checker, "" if row.kind == "restart" else row.place, row.package


def _first(times: Iterable[Any]) -> Any:
    return min(filter(None, times), default=None)
