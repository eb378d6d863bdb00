"""The packages to patch, most urgent first, each with the reason in words."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, ScalarSelect, and_, exists, func, select, tuple_

from server_stub.feeds.lookup import Flaw
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import fixes, machines, pending_updates
from server_stub.vulnerabilities.facts import read_facts
from server_stub.vulnerabilities.matching import Matcher, worst_first
from server_stub.vulnerabilities.rating import worst_of

_NAMES = fixes.c["package", "checker"]
_MACHINES = func.count(pending_updates.c.machine_id.distinct())
EXPLOITED = func.count(fixes.c.exploited) > 0
EPSS = func.max(fixes.c.epss)
SEVERITY = func.max(fixes.c.severity)
MOST_URGENT_FIRST = (
    EXPLOITED.desc(),
    EPSS.desc().nulls_last(),
    SEVERITY.desc().nulls_last(),
    func.max(fixes.c.rank % 100).desc(),
    *_NAMES,
)

Names = tuple[str, str]


class Leader(NamedTuple):
    package: str
    checker: str
    machines: int
    fix: AnyRow  # its most urgent one


class Waiting:
    """The fixes that some machines wait for. What a host's rules ignore is left out."""

    def __init__(self, connection: Connection, of_machines: ColumnElement[bool] | None) -> None:
        self._connection = connection
        self._matcher = Matcher(connection, ids_only=True)
        # Unless it is told that they have a fix, PostgreSQL plans for all pending updates.
        self._counts = [pending_updates.c.fix_id.is_not(None), ~pending_updates.c.ignored]
        if of_machines is not None:
            # Adding 0 keeps the database from trying each of the machines on each fix.
            self._counts.append(
                (pending_updates.c.machine_id + 0).in_(select(machines.c.id).where(of_machines))
            )
        self._listed = and_(
            fixes.c.rank.is_not(None), exists().where(pending_updates.c.fix_id == fixes.c.id, *self._counts)
        )

    def packages(self) -> AnySelect:
        """A row for each. Sort it by `MOST_URGENT_FIRST`."""
        scores = EXPLOITED.label("exploited"), EPSS.label("epss"), SEVERITY.label("severity")
        return select(*_NAMES, *scores).where(self._listed).group_by(*_NAMES)

    def machines(self) -> ScalarSelect[int]:
        """How many wait for the package of a row of `packages`."""
        same = fixes.alias()
        its = select(same.c.id).where(
            same.c.package == fixes.c.package, same.c.checker == fixes.c.checker, same.c.rank + 0 >= 0
        )
        waits = pending_updates.c.fix_id.in_(its.correlate(fixes))
        return select(_MACHINES).where(waits, *self._counts).scalar_subquery()

    def count_machines(self, packages: Collection[str]) -> dict[Names, int]:
        """In one statement, since each has to find the chosen machines anew."""
        counted = select(*_NAMES, _MACHINES.label("machines")).join_from(fixes, pending_updates)
        counted = counted.where(fixes.c.package.in_(packages), fixes.c.rank + 0 >= 0, *self._counts)
        found = self._connection.execute(counted.group_by(*_NAMES))
        return {(row.package, row.checker): row.machines for row in found}

    def flaws(self, package: str, checker: str) -> tuple[list[Flaw], str]:
        """All that its updates fix, the worst few first, and the reason to install them."""
        its = select(fixes).where(fixes.c.package == package, fixes.c.checker == checker, self._listed)
        flaws: set[Flaw] = set()
        with self._connection.execute(its.order_by(fixes.c.rank).execution_options(yield_per=100)) as found:
            for fix in found:
                flaws.update(stored := worst_of(fix))
                if len(stored) < fix.flaw_count:
                    flaws.update(self._matcher.fixed_by(package, read_facts(fix.facts)))
        ordered = worst_first(flaws)
        return ordered, reason_for(fix, ordered)

    def leaders(self, most: int) -> list[Leader]:
        """The first few, at a cost that does not depend on how many follow."""
        first: dict[Names, AnyRow] = {}
        ranked = select(fixes).where(self._listed).order_by(fixes.c.rank.desc(), *_NAMES).limit(4 * most)
        while len(first) < most:
            found = self._connection.execute(ranked.where(tuple_(*_NAMES).not_in(list(first)))).all()
            if not found:
                break
            for fix in found:
                first.setdefault((fix.package, fix.checker), fix)
        leading = list(first)[:most]
        counts = self.count_machines([package for package, _ in leading])
        return [Leader(*names, counts[names], first[names]) for names in leading]


def reason_for(fix: AnyRow, flaws: Sequence[Flaw] = ()) -> str:
    """`flaws`, the worst first, stand in for the fix's own."""
    worst, count = flaws or worst_of(fix), len(flaws) or fix.flaw_count
    is_restart = fix.checker == "restart"
    if not worst and is_restart:
        return "Still runs a version from before a security fix."
    if not worst:
        priority = " of critical priority" if fix.priority == "critical" else ""
        return f"A security update{priority}; no feed says which flaws it fixes."
    why = _why(worst[0])
    if read_facts(fix.facts).inventory is not None:
        has = f"{count:,} flaws with known fixes, among them" if count > 1 else "1 flaw with a known fix,"
        them = "them" if count > 1 else "it"
        return f"What runs now has {has} {why}. Whether the new image fixes {them} is not known."
    verb = "A restart fixes" if is_restart else "Fixes"
    return f"{verb} {why}." if count == 1 else f"{verb} {count:,} flaws, among them {why}."


def _why(flaw: Flaw) -> str:
    if flaw.exploited:
        return f"{flaw.id}, which is being exploited (CISA KEV)"
    facts = [f"{flaw.severity} severity"] if flaw.severity else []
    if flaw.epss is not None:
        facts.insert(0, f"{chance(flaw.epss)} chance of an exploit within 30 days")
    return f"{flaw.id} ({', '.join(facts) or 'no score yet'})"


def chance(epss: float) -> str:
    return "under 0.1%" if epss < 0.001 else f"{min(epss, 0.999):.1%}"


def credit_for(flaws: Iterable[Flaw]) -> str | None:
    """The links and copyright notices that a feed's terms want beside its records."""
    credited = [flaw for flaw in flaws if flaw.notice]
    parts = *(flaw.url for flaw in credited), *(flaw.notice for flaw in credited)
    return " ".join(dict.fromkeys(parts)) or None
