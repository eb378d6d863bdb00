"""Tying pending updates to the fixes that they share with other machines."""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import Connection, bindparam, select

from server_stub.store.database import upsert
from server_stub.store.tables import fixes
from server_stub.vulnerabilities.facts import id_of, read_facts

_KNOWN = select(fixes.c.id).where(fixes.c.id.in_(bindparam("ids", expanding=True)))
_KEY = ("checker", "package", "is_security", "priority", "facts")


def tie_to_fixes(connection: Connection, updates: Iterable[dict[str, Any]]) -> list[int]:
    """Sets `fix_id` in rows for `pending_updates`. Gives the ids of the fixes that no machine had."""
    wanted = {}
    for update in updates:
        update["fix_id"] = None
        is_security = update["type"] == "security" or update["priority"] == "critical"
        if is_security or update["fix_facts"]:
            package = update["source_package"] or update["name"]
            key = update["checker"], package, is_security, update["priority"], update["fix_facts"]
            update["fix_id"] = id = id_of(*key)
            wanted[id] = key
    if not wanted:
        return []
    new = sorted(wanted.keys() - set(connection.scalars(_KNOWN, {"ids": list(wanted)})))
    if new:
        rows = [
            {
                "id": id,
                "release": read_facts(wanted[id][-1]).release,
                **dict(zip(_KEY, wanted[id], strict=True)),
            }
            for id in new
        ]
        connection.execute(upsert(connection, fixes).on_conflict_do_nothing(), rows)
    return new
