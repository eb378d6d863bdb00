"""What the earlier releases got wrong or never noted, as far as the stored reports and inventories tell."""

import json
import zlib
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import storable

revision = "earlier_history"
down_revision = "findings"

# No backlog is that old, so a host's clock was wrong.
_FIRST_HEARD = "(SELECT created_at FROM machines WHERE id = findings.machine_id)"
_TOO_EARLY = f"{_FIRST_HEARD} - {360 * 86_400_000_000}"
_DATES = "first_seen_at", "resolved_at", "security_since", "critical_since"

_ITS_PLACE = """(p.machine_id, p.checker, p.name) = (findings.machine_id, findings.checker, findings.place)
    AND p.kind IN ('system', 'project') AND p.inventory_id IS NOT NULL"""
_STILL_INSTALLED = f"""EXISTS (SELECT 1 FROM places p, packages k, inventory_packages i WHERE {_ITS_PLACE}
    AND k.name = findings.name AND k.version = findings.current_version AND NOT k.is_kernel
    AND i.inventory_id = p.inventory_id AND i.name_key = k.name_key AND i.package_id = k.id)"""
_LISTED_AGAIN = f"""EXISTS (SELECT 1 FROM places p WHERE {_ITS_PLACE}) AND id IN (
    SELECT id FROM (SELECT id, resolved_at, max(first_seen_at)
        OVER (PARTITION BY machine_id, checker, place, name, current_version) AS last_seen FROM findings) f
    WHERE last_seen > resolved_at)"""

_OPEN = """SELECT machine_id, id, checker, name, current_version, security_since, critical_since FROM findings
    WHERE resolved_at IS NULL AND security AND kind = 'update' ORDER BY machine_id"""
_REPORTS = """SELECT dated_at, body_id FROM reports WHERE machine_id = :machine AND dated_at >= :since
    ORDER BY dated_at DESC, id DESC"""


def upgrade() -> None:
    for name in _DATES:
        op.execute(f"UPDATE findings SET {name} = {_FIRST_HEARD} WHERE {name} < {_TOO_EARLY}")
    for not_patched in _STILL_INSTALLED, _LISTED_AGAIN:
        op.execute(
            "UPDATE findings SET ending = 'not_offered', to_version = NULL "
            f"WHERE ending = 'updated' AND {not_patched}"
        )
    connection = op.get_bind()
    for machine_id, rows in groupby(connection.execute(sa.text(_OPEN)).all(), key=lambda row: row[0]):
        for clock, id, since in _later_starts(connection, machine_id, list(rows)):
            change = sa.text(f"UPDATE findings SET {clock} = :since WHERE id = :id AND {clock} < :since")
            connection.execute(change, {"id": id, "since": since})


def _later_starts(
    connection: sa.Connection, machine_id: int, rows: list[Any]
) -> Iterator[tuple[str, int, int]]:
    """One row used to last through all versions and priorities. Its deadline starts with the first of the
    reports that have listed it as it is now."""
    unbroken = {
        (clock, row.id): (clock, row.checker, row.name, row.current_version)
        for row in rows
        for clock in ("security_since", "critical_since")
        if getattr(row, clock) is not None
    }
    asked = {"machine": machine_id, "since": min(row.security_since for row in rows)}
    start = None
    for body_id, same in groupby(connection.execute(sa.text(_REPORTS), asked).all(), key=lambda row: row[1]):
        body = connection.scalar(sa.text("SELECT compressed FROM bodies WHERE id = :id"), {"id": body_id})
        results = json.loads(zlib.decompress(body))["checkers"]
        listed, failed = set(_clocks(results)), {one["name"] for one in results if one.get("error")}
        for key, clock in list(unbroken.items()) if not all(one.get("error") for one in results) else ():
            if clock not in listed and clock[1] not in failed:
                del unbroken[key]
                if start is not None:
                    yield *key, start
        if not unbroken:
            return
        start = min(dated_at for dated_at, _ in same)


def _clocks(results: list[dict[str, Any]]) -> Iterator[tuple[str, ...]]:
    for result in results:
        for update in (*result["updates"], *result.get("ignored", ())):
            names = [storable(text) for text in (result["name"], update["name"], update["current_version"])]
            if update["priority"] == "critical":
                yield "critical_since", *names
            if update["priority"] == "critical" or update["type"] == "security":
                yield "security_since", *names
