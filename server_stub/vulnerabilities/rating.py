"""Keeping what the feeds say of each distinct fix and inventory, so that no page has to match."""

import time
from collections.abc import Collection
from typing import Any

from pydantic_core import from_json, to_json
from sqlalchemy import Connection, Table, bindparam, select

from protocol.report import PRIORITIES
from server_stub.feeds.lookup import Flaw
from server_stub.feeds.state import generation
from server_stub.store.columns import AnyRow
from server_stub.store.database import Database
from server_stub.store.tables import fixes, inventories
from server_stub.vulnerabilities.exploited import flag_fleet, flag_machines
from server_stub.vulnerabilities.facts import read_facts
from server_stub.vulnerabilities.matching import Matcher, severity_number, worst_first

WORST_FEW = 10
_AT_ONCE = 500
_SECONDS_AT_ONCE = 0.25

Rating = dict[str, Any]


def rate(database: Database) -> None:
    """Brings every rating up to the feeds. Matching takes no lock, and the writes are short."""
    changed = False
    for table in fixes, inventories:
        while True:
            with database.read() as connection:
                ratings = _ratings(connection, table, None, time.monotonic() + _SECONDS_AT_ONCE)
            if not ratings:
                break
            with database.write_in_passing() as connection:
                _save(connection, table, ratings)
            changed = True
    if changed:
        flag_fleet(database)


def rate_arrivals(connection: Connection, new: dict[Table, list[int]], machine_ids: Collection[int]) -> None:
    """For reports that are being stored. What would hold them up is left to the next `rate`."""
    until = time.monotonic() + _SECONDS_AT_ONCE
    for table, ids in new.items():
        if ids:
            _save(connection, table, _ratings(connection, table, ids[:_AT_ONCE], until))
    flag_machines(connection, machine_ids)


def unrated(connection: Connection) -> bool:
    behind = select(fixes.c.id).where(fixes.c.generation < generation(connection))
    return connection.scalar(behind.limit(1)) is not None


def worst_of(fix: AnyRow) -> list[Flaw]:
    return [Flaw(*flaw) for flaw in from_json(fix.worst or "[]")]


def _ratings(connection: Connection, table: Table, ids: list[int] | None, until: float) -> list[Rating]:
    current, matcher = generation(connection), Matcher(connection)
    wanted = table.c.generation < current if ids is None else table.c.id.in_(ids)
    behind = select(table.c.id).where(wanted).limit(_AT_ONCE)
    rows = select(table).where(table.c.id.in_(connection.scalars(behind).all()))
    rate_one = _rate_fix if table is fixes else _rate_inventory
    ratings = []
    ordered = rows.order_by(fixes.c.package if table is fixes else inventories.c.id)
    with connection.execute(ordered.execution_options(yield_per=16)) as found:
        for row in found:
            ratings.append({"row": row.id, "generation": current, **rate_one(matcher, row)})
            if time.monotonic() > until:
                break
    return ratings


def _save(connection: Connection, table: Table, ratings: list[Rating]) -> None:
    if ratings:
        in_order = sorted(ratings, key=lambda rating: rating["row"])  # or two receivers could deadlock
        connection.execute(table.update().where(table.c.id == bindparam("row")), in_order)


def _rate_inventory(matcher: Matcher, inventory: AnyRow) -> Rating:
    """A container's flaws count only while a newer image is on offer, and so belong to that fix."""
    counts = inventory.release and not inventory.in_container
    found = matcher.exploited_in(inventory.release, inventory.compressed) if counts else ()
    return {"exploited": _listed(sorted(found))}


def _rate_fix(matcher: Matcher, fix: AnyRow) -> Rating:
    flaws = worst_first(matcher.fixed_by(fix.package, read_facts(fix.facts)))
    exploited = [(flaw.id, fix.package) for flaw in flaws if flaw.exploited]
    epss = max((flaw.epss for flaw in flaws if flaw.epss is not None), default=None)
    severities = (severity_number(flaw.severity) for flaw in flaws)
    severity = max((number for number in severities if number is not None), default=None)
    rank = _rank(bool(exploited), epss, severity, fix)
    return {
        "exploited": _listed(exploited),
        "epss": epss,
        "severity": severity,
        "rank": rank if flaws or fix.is_security else None,
        "flaw_count": len(flaws),
        "worst": _listed(flaws[:WORST_FEW]),
    }


def _rank(exploited: bool, epss: float | None, severity: int | None, fix: AnyRow) -> int:
    """One number that sorts as these do, with the update's own urgency in its last two digits."""
    rank = exploited * 10**7 + (0 if epss is None else 1 + round(epss * 10**6))
    rank = rank * 10 + (0 if severity is None else 1 + severity)
    return int(rank * 100 + fix.is_security * 10 + len(PRIORITIES) - PRIORITIES.index(fix.priority))


def _listed(items: Collection[object]) -> str | None:
    return to_json(items).decode() if items else None
