"""One package across the fleet: who needs it, who has which version, and the commands that they suggest."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from heapq import nsmallest
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    CompoundSelect,
    Connection,
    and_,
    case,
    exists,
    func,
    literal,
    null,
    select,
    union,
    union_all,
)

from server_stub.ecosystems import ecosystem_of
from server_stub.ecosystems.orders import dpkg
from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import (
    IS_UPDATE,
    LISTED,
    OBSTACLE,
    OPEN,
    all_ids,
    any_row,
    on_machines,
    open_named,
)
from server_stub.fleet.installed import INSTALLED, among
from server_stub.fleet.patch_first import MOST_URGENT_FIRST, RATING
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.rows import for_one_page
from server_stub.store.tables import findings, fixes, hints, machines, packages, places

_MOST_SOURCES = 10
_MOST_ROWS = 100  # of one machine

_WITH_FIX = findings.outerjoin(fixes, fixes.c.id == findings.c.fix_id)
_IS_NEEDED = (IS_UPDATE & ~findings.c.ignored) | LISTED
_IS_ON_OFFER = IS_UPDATE & (findings.c.checker != "restart") & OBSTACLE.is_(None)


class Version(NamedTuple):
    version: str
    where: str
    """A kind of place, `running`, or empty if only a pending update tells of it."""
    machine_ids: set[int]


class Command(NamedTuple):
    checker: str
    text: str
    machine_ids: list[int]


def sources_of_binary(name: str) -> CompoundSelect[Any]:
    return union(
        select(findings.c.package).where(open_named(findings.c.name == name)).correlate(None),
        select(packages.c.source_package).where(packages.c.name == name).correlate(None),
    )


def sources_of(connection: Connection, name: str) -> list[str]:
    """The source packages that a source's or a binary's name stands for."""
    found: CompoundSelect[Any] = union(
        select(findings.c.package).where(OPEN, findings.c.package == name),
        select(packages.c.source_package).where(packages.c.source_package == name),
        *sources_of_binary(name).selects,
    )
    return sorted(connection.scalars(found.limit(_MOST_SOURCES)))


class Package:
    """`which` is a condition on `machines`, and `chosen` are conditions on `findings`."""

    def __init__(
        self,
        connection: Connection,
        now: datetime,
        name: str,
        which: ColumnElement[bool],
        *chosen: ColumnElement[bool],
    ) -> None:
        self._connection, self._now, self._which = connection, now, which
        spellings = ((one, sources_of(connection, one)) for one in dict.fromkeys([name, name.lower()]))
        self.name, self.sources = next((pair for pair in spellings if pair[1]), (name, []))
        self.own = and_(OPEN, findings.c.package.in_(self.sources), on_machines(which), *chosen)
        self.is_accepted = accepted(connection, now)
        self._due_at = Deadlines(connection).shown

    def _needed(self, *columns: Any) -> AnySelect:
        return select(*columns).select_from(_WITH_FIX).where(self.own, _IS_NEEDED)

    def needing(self) -> list[AnyRow]:
        """A row for each machine that needs it: first the exploited, then the overdue, then by name."""
        own = self._needed(
            findings.c.machine_id,
            any_row(fixes.c.exploited_since.is_not(None)).label("exploited"),
            any_row(_IS_ON_OFFER).label("pending"),
            any_row(LISTED & ~self.is_accepted).label("listed"),
            any_row(self.is_accepted).label("accepted"),
            func.min(case((~self.is_accepted, self._due_at))).label("due_at"),
        )
        each = own.group_by(findings.c.machine_id).subquery()
        overdue = case((each.c.due_at <= self._now, True), else_=False).label("overdue")
        rows = select(each, overdue, machines.c.hostname).join(machines, machines.c.id == each.c.machine_id)
        ordered = rows.order_by(~each.c.exploited, ~overdue, machines.c.hostname_key)
        return list(self._connection.execute(ordered))

    def findings_on(self, machine_ids: Sequence[int]) -> dict[int, list[AnyRow]]:
        """Each machine gets its first rows before any gets its later ones."""
        number = func.row_number().over(partition_by=findings.c.machine_id, order_by=MOST_URGENT_FIRST)
        facts = self._due_at.label("due_at"), self.is_accepted.label("accepted"), number.label("number")
        theirs = (findings.c.machine_id + 0).in_(machine_ids)
        rows = self._needed(findings, *RATING, OBSTACLE.label("obstacle"), *facts).where(theirs).subquery()
        shown = select(rows).where(rows.c.number <= _MOST_ROWS).order_by(*rows.c["number", "id"])
        by_machine = defaultdict(list)
        for row in for_one_page(self._connection, shown):
            by_machine[row.machine_id].append(row)
        return by_machine

    def ignoring(self) -> int:
        """How many machines ignore an update of it."""
        ignored = select(func.count(findings.c.machine_id.distinct())).where(self.own, findings.c.ignored)
        return self._connection.execute(ignored).scalar_one()

    def fix_ids(self) -> AnySelect:
        return select(findings.c.fix_id).where(self.own)

    def checkers(self) -> dict[str, bool]:
        """Those that need it, accepted risks aside, and whether Patch first lists it for them."""
        rows = self._needed(findings.c.checker, any_row(LISTED)).where(~self.is_accepted)
        return dict(self._connection.execute(rows.group_by(findings.c.checker)).all())

    def commands(self, most: int) -> list[Command]:
        """Those of the checkers that list an update of it, the most shared first."""
        is_pending = any_row(IS_UPDATE & ~findings.c.ignored & ~self.is_accepted)
        waiting = select(*findings.c["machine_id", "checker"]).where(self.own)
        pairs = waiting.group_by(*waiting.selected_columns).having(is_pending).subquery()
        theirs = select(*hints.c["checker", "text"]).join_from(
            pairs, hints, (hints.c.machine_id == pairs.c.machine_id) & (hints.c.checker == pairs.c.checker)
        )
        shared = theirs.group_by(*theirs.selected_columns).order_by(func.count().desc(), func.min(hints.c.id))
        found = {
            (checker, text): Command(checker, text, [])
            for checker, text in for_one_page(self._connection, shared.limit(most))
        }
        sharing = theirs.add_columns(hints.c.machine_id).where(hints.c.text.in_([text for _, text in found]))
        for checker, text, machine_id in self._connection.execute(sharing):
            if (checker, text) in found:
                found[checker, text].machine_ids.append(machine_id)
        return list(found.values())

    def versions(self, most: int) -> list[Version]:
        """The oldest. Of a machine without an inventory, only its pending update tells."""
        is_source = self.name in self.sources
        named = (packages.c.source_package if is_source else packages.c.name) == self.name
        where = case((packages.c.is_running, "running"), else_=places.c.kind)
        installed = select(packages.c.version, where.label("kind"), places.c.machine_id, packages.c.release)
        installed = installed.select_from(INSTALLED).where(
            among(self._connection, named),
            (places.c.machine_id + 0).in_(select(machines.c.id).where(self._which)),
        )
        has_one = exists().where(
            places.c.machine_id == findings.c.machine_id,
            places.c.checker == findings.c.checker,
            places.c.inventory_id.is_not(None),
        )
        listed = select(findings.c.current_version, literal(""), findings.c.machine_id, null()).where(
            self.own, IS_UPDATE, findings.c.checker != "restart", ~has_one | (findings.c.type == "image")
        )
        listed = listed if is_source else listed.where(findings.c.name == self.name)
        held = union_all(installed, listed).subquery().c
        ids = all_ids(held.machine_id)
        rows = select(held.version, held.kind, ids, func.min(held.release)).group_by(held.version, held.kind)
        found = self._connection.execute(rows.order_by(held.kind.desc())).all()
        age = _version_order(release for *_, release in found if release)
        oldest = nsmallest(most, found, key=lambda row: age(row.version))  # equals keep their order
        return [Version(version, kind, set(map(int, theirs.split()))) for version, kind, theirs, _ in oldest]


def _version_order(releases: Iterable[str]) -> Callable[[str], tuple[Any, ...]]:
    """dpkg's order is the nearest to a general one. What is no version comes last."""
    orders = {ecosystem_of(release).order for release in releases}
    order = orders.pop() if len(orders) == 1 else lambda version: dpkg(version.removeprefix("v"))

    def key(version: str) -> tuple[Any, ...]:
        place = order(version) if version.isascii() else None
        return (True, version) if place is None else (False, place, version)

    return key
