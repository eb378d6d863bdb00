"""The packages to patch, the most urgent first, each with a reason and the machines for which it is true."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, case, exists, func, literal, select

from protocol.text import plural
from server_stub.feeds.entries import SEVERITIES
from server_stub.fleet.findings import (
    EXPLOITED_FIXES,
    LISTED,
    OBSTACLE,
    OBSTACLES,
    OPEN,
    URGENCY,
    any_row,
    fixes_of,
    flaws_of,
)
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import findings, fixes, flaws

EXPOSURES = ("listening", "running", None)

RANK = (
    fixes.c.exploited_since.is_(None),
    fixes.c.epss.desc().nulls_last(),
    fixes.c.severity.desc().nulls_last(),
)
RATING = (
    fixes.c.exploited_since.is_not(None).label("exploited"),
    *fixes.c["epss", "severity", "flaw_count", "inventory_id", "worst_id"],
)
"""What a reason needs of a fix, beside its worst flaw."""
EXPOSURE = case({name: rank for rank, name in enumerate(EXPOSURES[:2])}, value=findings.c.exposure, else_=2)
MOST_URGENT_FIRST = (
    *RANK,
    ~findings.c.security,
    URGENCY,
    EXPOSURE,
    *findings.c["first_seen_at", "package", "name", "id"],
)

_IS_CRITICAL = findings.c.priority == literal("critical", literal_execute=True)
_FLAW = select(flaws).where(flaws.c.id == bindparam("id"))
_HAS = {True: fixes.c.id.in_(fixes_of(flaws.c.name == bindparam("flaw"))), False: fixes.c.flaw_count == 0}


class Leader(NamedTuple):
    package: str
    checker: str
    machines: int
    security: bool
    critical: bool
    exposure: str | None
    fewest_flaws: int
    fix: AnyRow
    """Its most urgent one: `RATING`, and the worst flaw's name as `flaw`."""


class PatchFirst:
    """`chosen` are conditions on `findings`."""

    def __init__(self, connection: Connection, *chosen: ColumnElement[bool]) -> None:
        self._connection = connection
        self._listed = (
            findings.c.fix_id == fixes.c.id,
            OPEN,
            findings.c.fix_id.is_not(None),
            LISTED,
            *chosen,
        )
        # Each runs once a package, and takes longer to build than to run.
        self._counted, self._kept = cache(self._counting), cache(self._kept_away)

    def count(self) -> int:
        rows = select(fixes.c.package, findings.c.checker).where(*self._listed).distinct().subquery()
        return self._connection.execute(select(func.count()).select_from(rows)).scalar_one()

    def leaders(self) -> Iterator[Leader]:
        """Machines are counted one rank at a time, so the first few cost little however many follow."""
        seen: set[tuple[str, str]] = set()
        for _, equals in groupby(self._ranked(), key=lambda fix: (fix.exploited, fix.epss, fix.severity)):
            for leader in self._of_one_rank(fix for fix in equals if (fix.package, fix.checker) not in seen):
                if leader[:2] not in seen:
                    seen.add(leader[:2])
                    yield leader

    def _ranked(self) -> Iterator[AnyRow]:
        """The many that are not exploited are read only if they are needed."""
        pairs = select(*findings.c["fix_id", "checker"]).where(*self._listed).distinct()
        for which in fixes.c.id.in_(EXPLOITED_FIXES), fixes.c.exploited_since.is_(None):
            listed = pairs.where(which).subquery()
            rows = select(fixes.c.package, listed.c.checker, *RATING, flaws.c.name.label("flaw"))
            rows = rows.join_from(listed, fixes, fixes.c.id == listed.c.fix_id)
            rows = rows.outerjoin(flaws, flaws.c.id == fixes.c.worst_id).order_by(
                *RANK, fixes.c.flaw_count.desc()
            )
            with self._connection.execute(rows.execution_options(yield_per=200)) as found:
                yield from found

    def _of_one_rank(self, equals: Iterable[AnyRow]) -> list[Leader]:
        by_flaw: dict[str | None, dict[tuple[str, str], AnyRow]] = defaultdict(dict)
        for fix in equals:
            by_flaw[fix.flaw].setdefault((fix.package, fix.checker), fix)
        counted = [
            (row, first[row.package, row.checker])
            for flaw, first in by_flaw.items()
            for some in portions({package for package, _ in first}, 500)
            for row in self._connection.execute(self._counted(bool(flaw)), {"flaw": flaw, "packages": some})
            if (row.package, row.checker) in first
        ]
        counted.sort(key=lambda pair: _place_among_equals(*pair))
        return [
            Leader(
                row.package,
                row.checker,
                row.machines,
                not row.regular,
                row.priority == 0,
                EXPOSURES[row.exposure],
                row.fewest_flaws,
                fix,
            )
            for row, fix in counted
        ]

    def _counting(self, has_flaw: bool) -> AnySelect:
        """Without a flaw, the reason is whether the updates are critical."""
        rows = select(
            fixes.c.package,
            findings.c.checker,
            func.count(findings.c.machine_id.distinct()).label("machines"),
            (~any_row(findings.c.security)).label("regular"),
            func.min(URGENCY).label("priority"),
            func.min(EXPOSURE).label("exposure"),
            func.min(fixes.c.flaw_count).label("fewest_flaws"),
        )
        groups = fixes.c.package, findings.c.checker, *([] if has_flaw else [_IS_CRITICAL])
        named = fixes.c.package.in_(bindparam("packages"))
        return rows.where(*self._listed, _HAS[has_flaw], named).group_by(*groups)

    def _kept_away(self, has_flaw: bool, critical: bool) -> AnySelect:
        kept = select(OBSTACLE.label("obstacle"), findings.c.machine_id).distinct()
        own = fixes.c.package == bindparam("package"), findings.c.checker == bindparam("checker")
        kept = kept.where(*self._listed, *own, _HAS[has_flaw], OBSTACLE.is_not(None))
        return kept.where(_IS_CRITICAL) if critical and not has_flaw else kept

    def explain(self, leader: Leader) -> tuple["AnyRow | None", str, int]:
        """Its worst flaw, the reason, and on how many of its machines something keeps the fix away."""
        worst = self._connection.execute(_FLAW, {"id": leader.fix.worst_id}).first()
        values = {"flaw": leader.fix.flaw, "package": leader.package, "checker": leader.checker}
        pairs = self._connection.execute(self._kept(bool(leader.fix.flaw), leader.critical), values).all()
        counts = sorted(Counter(obstacle for obstacle, _ in pairs).items())
        varies = leader.fewest_flaws < leader.fix.flaw_count
        reason = reason_for(leader.fix, worst, leader.checker, critical=leader.critical, up_to=varies)
        reason += "".join(f" On {plural(count, 'machine')}, {OBSTACLES[name]}." for name, count in counts)
        return worst, reason, len({id for _, id in pairs})

    def flaws(self, leader: Leader) -> AnySelect:
        """Those of the package on any machine, the worst first."""
        is_listed = exists().where(*self._listed, findings.c.checker == leader.checker)
        return flaws_of(select(fixes.c.id).where(is_listed, fixes.c.package == leader.package))


def _place_among_equals(row: AnyRow, fix: AnyRow) -> tuple[object, ...]:
    """The hosts' own word decides only where no feed has a score."""
    is_scored = fix.exploited or fix.epss is not None or fix.severity is not None
    by_hosts = () if is_scored else (row.regular, row.priority)
    return *by_hosts, row.exposure, -row.machines, row.regular, row.priority, *row[:2], fix.flaw or "~"


def reason_for(
    fix: AnyRow, worst: "AnyRow | None", checker: str, *, critical: bool, up_to: bool = False
) -> str:
    """`fix` has the columns of `RATING`, and `worst` is a row of `flaws`."""
    if worst is None and checker == "restart":
        return "Still runs a version from before a security fix."
    if worst is None:
        return f"A security update{' of critical priority' * critical}; no feed says which flaws it fixes."
    why, count = _why(worst), fix.flaw_count
    many = f"{'up to ' * up_to}{count:,} flaws"
    if fix.inventory_id is not None:
        has = f"{many} with known fixes, among them" if count > 1 else "1 flaw with a known fix,"
        them = "them" if count > 1 else "it"
        return f"What runs now has {has} {why}. Whether the new image fixes {them} is not known."
    verb = "A restart fixes" if checker == "restart" else "Fixes"
    return f"{verb} {why}." if count == 1 else f"{verb} {many}, among them {why}."


def _why(flaw: AnyRow) -> str:
    if flaw.exploited_since:
        return f"{flaw.name}, which is being exploited (CISA KEV)"
    facts = [] if flaw.epss is None else [f"{chance(flaw.epss)} chance of an exploit within 30 days"]
    facts += [] if flaw.severity is None else [f"{SEVERITIES[flaw.severity]} severity"]
    return f"{flaw.name} ({', '.join(facts) or 'no score yet'})"


def chance(epss: float) -> str:
    return "under 0.1%" if epss < 0.001 else f"{min(epss, 0.999):.1%}"


def credit_for(records: Iterable[Sequence[str]]) -> str | None:
    """From pairs of a link and a copyright notice, what a feed's terms want beside its records."""
    credited = [pair for pair in records if pair[1]]
    return (
        " ".join(dict.fromkeys([*(url for url, _ in credited), *(notice for _, notice in credited)])) or None
    )
