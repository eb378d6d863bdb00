"""Opening, changing and ending a machine's findings by what its report lists."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from datetime import datetime

from sqlalchemy import Connection, bindparam, case, exists, func, literal, or_, select

from protocol.inventory import Package
from server_stub.findings.fixes import Fix, add_fixes
from server_stub.findings.steps import NOT_ENDED, note_steps
from server_stub.fleet.deadlines import CLOCKS
from server_stub.fleet.findings import CHANGE, OPEN
from server_stub.ingest.endings import End, Endings, has_reached
from server_stub.ingest.places import as_in_feed
from server_stub.ingest.submission import Submission
from server_stub.ingest.updates import Listed
from server_stub.portions import portions
from server_stub.store.columns import Time
from server_stub.store.database import execute_each
from server_stub.store.tables import events, findings, fix_advisories, fixes, patches

MOST_OPEN = 110_000  # more than a report can list; failed checks could otherwise pile them up

_LISTED = select(findings.c.id, findings.c.resolved_at, *findings.c[Listed._fields]).where(
    findings.c.machine_id == bindparam("machine"), findings.c.kind.in_(["update", "unlisted"])
)
_OPEN_ROWS = _LISTED.where(OPEN)
_THESE = findings.c.id.in_(bindparam("ids", expanding=True))
_NOW = bindparam("now", type_=Time)
_DROP = findings.delete().where(findings.c.id == bindparam("finding"))
_ADD_EVENTS = events.insert().from_select(
    ["kind", "subject", "detail", "machine_id", "finding_id", "due_at"],
    select(
        literal("fix"),
        findings.c.new_version,
        literal(""),
        *findings.c["machine_id", "id"],
        bindparam("due", type_=Time),
    ).where(_THESE),
)
_STOP_CLOCKS = findings.update().where(_THESE).values(dict.fromkeys(CLOCKS))
_START_ANEW = _STOP_CLOCKS.values(first_seen_at=_NOW)
_MAY_BE_EXPLOITED = fixes.c.exploited_since.is_not(None) | (~fixes.c.rated & fixes.c.worst_id.is_(None))
_NOTE_OFFER = findings.update().values(offered_since=_NOW)
_NOTE_OFFER = _NOTE_OFFER.where(_THESE, ~exists().where(fixes.c.id == findings.c.fix_id, _MAY_BE_EXPLOITED))
_START_CLOCKS = (
    findings.update()
    .where(findings.c.machine_id == bindparam("machine"), OPEN, findings.c.security)
    .values(
        security_since=func.coalesce(findings.c.security_since, _NOW),
        critical_since=func.coalesce(
            findings.c.critical_since, case((findings.c.priority == "critical", _NOW))
        ),
    )
)

# The ways in which a listed update continues a finding, the surest first.
_LIKENESSES: tuple[Callable[[Listed], Hashable], ...] = (
    lambda update: update[:5],
    lambda update: update[:4],
    lambda update: update[:3],
    lambda update: (*update[:2], update.place, update.current_version),
)


class Comparison:
    """Findings that ended from `suspected_since` on count as open: another machine may have lacked them.
    While the machine is `cloned`, nothing ends. After that, what only the other had is `not_watched`."""

    def __init__(
        self,
        connection: Connection,
        machine_id: int,
        new: Submission,
        *,
        cloned: bool,
        was_cloned: bool,
        suspected_since: datetime | None,
    ) -> None:
        self._connection, self._machine_id = connection, machine_id
        listed, self._fixes = new.listed
        self._dropped: list[int] = []
        known, ended = self._read(suspected_since)
        continued, self._added = _pair(known, listed)
        self._changed = {id: now for id, now in continued.items() if now != known[id] or id in ended}
        self._news = [id for id, now in continued.items() if now.security and _is_news(known[id], now)]
        self._newer = [id for id, now in continued.items() if now.new_version != known[id].new_version]
        self._ended: dict[int, tuple[str, str | None]] = {}
        unlisted = {id: was for id, was in known.items() if id not in continued}
        if cloned:
            self._changed |= {id: was for id, was in unlisted.items() if id in ended}
        elif unlisted := {id: was for id, was in unlisted.items() if id not in ended}:
            endings = Endings(connection, machine_id, new.checks, new.places, list(unlisted.values()))
            for id, was in unlisted.items():
                forgets = was_cloned and not new.checks.missed(was.checker)
                self._end(id, was, End("not_watched") if forgets else endings.of(was))
        self._installed_by, self._suspected_since = new.installed_by, suspected_since
        changed = self._changed.items()
        moved = {
            id: now.current_version for id, now in changed if now.current_version != known[id].current_version
        }
        self._unproven = {
            known[id].package for id, _ in changed if id in ended or (suspected_since and id in moved)
        }
        moved = {} if cloned else moved
        # Once what was on offer is installed, the next update has a deadline of its own.
        self._steps = {
            id: to for id, to in moved.items() if self._has_reached(continued.get(id), to, known[id])
        }
        # Only an inventory tells which flaws another version has left.
        seen = new.checks.looked - {"restart"}
        others = ((id, to) for id, to in moved.items() if id not in self._steps)
        self._parts = {id: to for id, to in others if known[id].fix_id and known[id].checker in seen}
        # If a flaw has outlasted the install, the part hands its deadline back.
        regular = (id for id in moved if not self._changed[id].security)
        self._no_longer_due = [id for id in regular if id in self._parts or not self._changed[id].fix_id]
        left = sorted(known.keys() - self._ended.keys())
        self._dropped += left[: max(len(left) + len(self._added) - MOST_OPEN, 0)]

    @property
    def size(self) -> int:
        return sum(one.size for one in (*self._added, *self._changed.values()))

    @property
    def unsettles(self) -> bool:
        """Whether there is a deadline to start or a proof to write. See `findings.closing`."""
        changed = (*self._added, *self._changed.values())
        return bool(self._ended or self._steps or self._parts or any(one.fix_id for one in changed))

    def _has_reached(self, now: Listed | None, version: str, was: Listed) -> bool:
        fix = self._fixes.get(now.fix_id or 0) if now and now.type != "image" else None
        return has_reached(fix.release if fix else None, version, was.new_version)

    def _read(self, suspected_since: datetime | None) -> tuple[dict[int, Listed], set[int]]:
        rows = (
            _LISTED.where(or_(OPEN, findings.c.resolved_at >= suspected_since))
            if suspected_since
            else _OPEN_ROWS
        )
        known, ended, in_doubt = {}, set(), set()
        oldest_first = self._connection.execute(rows.order_by(findings.c.id), {"machine": self._machine_id})
        for id, resolved_at, *cells in oldest_first:
            was = Listed._make(cells)
            if was[:4] in in_doubt:  # an older row has the same update's clock
                self._dropped.append(id)
                continue
            known[id] = was
            if resolved_at:
                ended.add(id)
                in_doubt.add(was[:4])
        return known, ended

    def _end(self, id: int, was: Listed, end: End) -> None:
        if end.ending:
            version = end.installed.version if end.installed else was.new_version
            self._ended[id] = end.ending, version if end.ending == "updated" else None
        elif end.installed:  # part of the way
            fix_id = was.fix_id and self._fix_from(was.fix_id, end.installed, end.release)
            self._changed[id] = was._replace(current_version=end.installed.version, fix_id=fix_id)

    def _fix_from(self, fix_id: int, installed: Package, release: str | None) -> int:
        row = self._connection.execute(select(*fixes.c[Fix._fields[:-1]]).where(fixes.c.id == fix_id)).one()
        named = select(fix_advisories.c.advisory).where(fix_advisories.c.fix_id == fix_id)
        fix = Fix(*row).with_advisories(self._connection.scalars(named))
        fix = fix._replace(current=as_in_feed(release, installed).current)
        self._fixes[fix.id] = fix
        return fix.id

    def apply(self, report_id: int, dated_at: datetime) -> None:
        ids = {one.fix_id for one in (*self._added, *self._changed.values())}
        add_fixes(self._connection, (fix for id, fix in self._fixes.items() if id in ids))
        end = {"resolved_at": dated_at, "ended_by": report_id}
        note_steps(self._connection, "step", self._steps, dated_at)
        note_steps(self._connection, "part", self._parts, dated_at)
        for some_ids in portions(self._steps, 1000):
            self._connection.execute(_START_ANEW, {"ids": some_ids, "now": dated_at})
        for some_ids in portions(self._no_longer_due, 1000):
            self._connection.execute(_STOP_CLOCKS, {"ids": some_ids})
        for some_ids in portions(self._newer, 1000):
            self._connection.execute(_NOTE_OFFER, {"ids": some_ids, "now": dated_at})
        for names in portions(self._unproven, 1000):
            since = patches.c.machine_id == self._machine_id, patches.c.fixed_at >= self._suspected_since
            self._connection.execute(patches.delete().where(*since, patches.c.package.in_(names)))
        execute_each(
            self._connection,
            CHANGE,
            ({"finding": id, **NOT_ENDED, **now._asdict()} for id, now in self._changed.items()),
        )
        execute_each(
            self._connection,
            CHANGE,
            (
                {"finding": id, "ending": how, "to_version": to, **end}
                for id, (how, to) in self._ended.items()
            ),
        )
        own = {"machine_id": self._machine_id, "first_seen_at": dated_at}
        for some in portions(self._added, 1000):
            rows = [own | one._asdict() for one in some]
            added = self._connection.execute(findings.insert().returning(*findings.c["id", "security"]), rows)
            self._news += (id for id, security in added if security)
        for some_ids in portions(self._news, 1000):
            self._connection.execute(_ADD_EVENTS, {"ids": some_ids, "due": self._installed_by})
        if any(one.security for one in (*self._added, *self._changed.values())):
            self._connection.execute(_START_CLOCKS, {"machine": self._machine_id, "now": dated_at})
        execute_each(self._connection, _DROP, ({"finding": id} for id in self._dropped))


def _is_news(was: Listed, now: Listed) -> bool:
    return not was.security or was.new_version != now.new_version


def _pair(known: dict[int, Listed], listed: list[Listed]) -> tuple[dict[int, Listed], list[Listed]]:
    """The updates that continue a finding, by its id, and the others."""
    continued: dict[int, Listed] = {}
    for likeness in _LIKENESSES:
        free = defaultdict(list)
        for id in reversed(known):  # so that pop() gives the oldest
            if id not in continued:
                free[likeness(known[id])].append(id)
        unmatched = []
        for update in listed:
            if ids := free.get(likeness(update)):
                continued[ids.pop()] = update
            else:
                unmatched.append(update)
        listed = unmatched
    return continued, listed
