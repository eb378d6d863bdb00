"""What is open, and which flaws it has. Every page, query, metric and alert asks here.

A finding is one thing that needs attention in one place of a machine. It has one of these kinds:

- `update`: the agent lists it.
- `out_of_reach`: an inventory has a flaw whose fix no listed update brings. `phasing` says why not.
- `restart`: the fix is installed, and the old version still runs.
- `unlisted`: the report says `has_security`, and lists no such update.
- `step`: ended from the start. The version on offer was installed, and the `update` goes on to a newer one.
- `part`: likewise, but for another version. It is deleted once the flaws that this removed have their proof.
"""

from typing import Any, Literal

from sqlalchemy import (
    BindParameter,
    ColumnElement,
    Connection,
    SelectBase,
    bindparam,
    case,
    cast,
    func,
    select,
)

from protocol.report import PRIORITIES
from server_stub.store.columns import AnyRow, AnySelect, AnyText
from server_stub.store.tables import findings, fix_parts, fixes, flaws, machines, matches

Ending = Literal["updated", "removed", "not_offered", "not_watched", "replaced"]
PATCHES = "updated", "removed"

OPEN = findings.c.resolved_at.is_(None)
IS_UPDATE = findings.c.kind == "update"
IS_FOUND = findings.c.kind.in_(["out_of_reach", "restart"])  # by the receiver, in an inventory
PENDING = OPEN & IS_UPDATE & ~findings.c.ignored
PATCHED = findings.c.ending.in_(PATCHES)
# What Patch first lists. What a host's rule ignores is there only for the flaws that a feed knows of.
LISTED = (fixes.c.flaw_count > 0) | (findings.c.security & ~findings.c.ignored)
CHANGE = findings.update().where(findings.c.id == bindparam("finding"))
PRIORITY_RANKS = {name: rank for rank, name in enumerate(PRIORITIES)}
URGENCY = case(PRIORITY_RANKS, value=findings.c.priority)

OBSTACLES = {
    "ignored": "a rule of the host ignores the update",
    "held": "a hold keeps the update back",
    "held by": "another package or a setting requires an older version",
    "kept back": "a plain upgrade leaves it out, for its dependencies or its vendor",
    "pinned": "a pin keeps the fix out",
    "needs Pro": "the fix needs Ubuntu Pro",
    "not offered": "no update brings the fix (look for a pin, a limit or a stale mirror)",
    "not checked": "the project is not checked for updates (set `check_found = true`)",
    "other build": "only another publisher's build is on offer, which may lack the fix",
    "needs restart": "the fix is installed, but the old version still runs",
}
REMEDIES = {
    "ignored": "Take the rule out of its agent's config, or accept the risk.",
    "held": "Lift the hold when the package may change, or accept the risk.",
    "held by": "Change what holds it, or accept the risk.",
    "kept back": "Ask the package manager for it by name, and read what else would change.",
    "pinned": "Change or remove the pin, or accept the risk.",
    "needs Pro": "Attach it with `sudo pro attach`, or move to a release with free security updates.",
    "not offered": "On a system, make sure that its security source is on and its mirror current. "
    "In a project, raise the version that it requires.",
    "not checked": "Then its agent gives the command.",
    "other build": "Ask that publisher, or go back to the distribution's package.",
    "needs restart": "Restart what uses it, or reboot for a kernel.",
}
OBSTACLE = case(
    (findings.c.ignored, "ignored"),
    (findings.c.phasing.is_(None), None),
    (findings.c.phasing.in_(OBSTACLES), findings.c.phasing),
    (findings.c.phasing.startswith("held by "), "held by"),
    (findings.c.phasing.startswith("held until "), "held"),
)
"""What keeps a finding's fix away, if anything does."""

FIX_FLAWS = fix_parts.join(matches, matches.c.fix_id == fix_parts.c.part_id).join(
    flaws, flaws.c.id == matches.c.flaw_id
)
WORST_FIRST = (
    flaws.c.exploited_since.is_(None),
    flaws.c.epss.desc().nulls_last(),
    flaws.c.severity.desc().nulls_last(),
    flaws.c.name,
    flaws.c.notice.desc(),
)


def open_with(fix_ids: SelectBase | BindParameter[Any]) -> ColumnElement[bool]:
    return OPEN & findings.c.fix_id.is_not(None) & findings.c.fix_id.in_(fix_ids)


def open_named(named: ColumnElement[bool]) -> ColumnElement[bool]:
    """The open updates whose own name fits. It spells out what the index starts with."""
    return OPEN & IS_UPDATE & findings.c.ignored.in_([True, False]) & named


def fixes_of(*flaw: ColumnElement[bool]) -> AnySelect:
    """The ids of those with such a flaw."""
    return select(fix_parts.c.fix_id).select_from(FIX_FLAWS).where(*flaw).correlate(None)


EXPLOITED_FIXES = select(fixes.c.id).where(fixes.c.exploited_since.is_not(None)).correlate(None)
EXPLOITED = machines.c.id.in_(select(findings.c.machine_id).where(open_with(EXPLOITED_FIXES)).correlate(None))
"""Of a machine: a fix exists for a KEV flaw that it has."""


def flaws_of(fix_ids: AnySelect) -> AnySelect:
    """The worst first. A flaw that two feeds describe has two rows."""
    parts = select(fix_parts.c.part_id).where(fix_parts.c.fix_id.in_(fix_ids))
    matched = select(matches.c.flaw_id).where(matches.c.fix_id.in_(parts))
    return select(flaws).where(flaws.c.id.in_(matched)).order_by(*WORST_FIRST)


def exploited_flaws(connection: Connection, machine_id: int, most: int) -> list[AnyRow]:
    """Pairs of a CVE and the package that has it."""
    pairs = select(flaws.c.name, findings.c.package).join_from(
        findings, FIX_FLAWS, fix_parts.c.fix_id == findings.c.fix_id
    )
    own = findings.c.machine_id == machine_id, OPEN, (findings.c.fix_id + 0).in_(EXPLOITED_FIXES)
    found = pairs.where(*own, flaws.c.exploited_since.is_not(None)).distinct()
    return list(connection.execute(found.order_by(*found.selected_columns).limit(most)))


def on_machines(chosen: ColumnElement[bool]) -> ColumnElement[bool]:
    """Adding 0 keeps the database from trying each of the machines on each fix."""
    return (findings.c.machine_id + 0).in_(select(machines.c.id).where(chosen).correlate(None))


def any_row(condition: ColumnElement[bool]) -> ColumnElement[bool]:
    """Whether it holds for any row of a group. PostgreSQL has no `max` of booleans."""
    return func.max(case((condition, 1), else_=0)) == 1


def all_ids(id: ColumnElement[Any]) -> ColumnElement[str]:
    """Those of a group's rows, with spaces between them. SQLite has no arrays."""
    return func.aggregate_strings(cast(id, AnyText), " ")
