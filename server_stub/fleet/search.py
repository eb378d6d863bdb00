"""Finding hosts, packages and flaws by a part of their names, or by a pattern with `*` and `?`."""

from typing import Any

from sqlalchemy import ColumnElement, Connection, func, select, union

from server_stub.feeds.entries import flaw_id
from server_stub.fleet.findings import OPEN, WORST_FIRST
from server_stub.fleet.machines import as_like, hostname_fits
from server_stub.store.tables import findings, flaws, packages


def pattern_for(text: str) -> str:
    return text if "*" in text or "?" in text else f"*{text}*"


def fits(name: ColumnElement[Any], text: str) -> ColumnElement[bool]:
    return name.ilike(as_like(pattern_for(text)), escape="/")


def hosts_like(text: str) -> ColumnElement[bool]:
    return hostname_fits(pattern_for(text))


def packages_like(connection: Connection, text: str, most: int) -> list[str]:
    """Sources and binaries that are installed or pending somewhere. The shortest, and so nearest, first."""
    pending = select(*findings.c["package", "name"]).where(OPEN).distinct().cte()
    columns = *packages.c["name", "source_package"], *pending.c
    names = union(*(select(one.label("name")).where(fits(one, text)) for one in columns)).subquery().c.name
    return list(
        connection.scalars(select(names).where(names != "").order_by(func.length(names), names).limit(most))
    )


def flaws_like(connection: Connection, text: str, most: int) -> list[str]:
    """The one whose id it is, known or not, and then the worst of those that the fleet's packages have."""
    named = select(flaws.c.name).where(fits(flaws.c.name, text)).order_by(*WORST_FIRST).limit(2 * most)
    has_digit = any(map(str.isdigit, text))  # or each `c` and `e` would find them all
    found = connection.scalars(named) if has_digit or text.upper().startswith(("CVE-", "GHSA-")) else ()
    return list(dict.fromkeys(filter(None, [flaw_id(text), *found])))[:most]
