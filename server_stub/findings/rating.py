"""How urgent each fix is. New scores change this without anything being matched again."""

from typing import Any

from sqlalchemy import Connection, bindparam, exists, func, literal, select

from server_stub.feeds import lookup
from server_stub.fleet.findings import WORST_FIRST
from server_stub.portions import portions
from server_stub.store.columns import AnySelect
from server_stub.store.database import Database
from server_stub.store.tables import events, fix_parts, fixes, flaws, matches

_AT_ONCE = 500
_UNRATED = select(fixes.c.id).where(~fixes.c.rated, fixes.c.matched).limit(_AT_ONCE)
_NO_FLAW = dict.fromkeys(("worst_id", "exploited_since", "epss", "severity"))


def _rating(scored: Any) -> AnySelect:
    """From rows with a fix's id, a flaw's id and scores."""
    each, own = scored.subquery(), scored.subquery()
    worst = select(flaws.c.id).where(flaws.c.id == own.c.flaw_id, own.c.fix_id == each.c.fix_id)
    rows = select(
        each.c.fix_id.label("fix"),
        worst.order_by(*WORST_FIRST).limit(1).scalar_subquery().label("worst_id"),
        func.min(each.c.exploited_since).label("exploited_since"),
        func.max(each.c.epss).label("epss"),
        func.max(each.c.severity).label("severity"),
    )
    return rows.where(each.c.fix_id.in_(bindparam("ids", expanding=True))).group_by(each.c.fix_id)


_SCORES = "exploited_since", "epss", "severity"
_OF_PACKAGES = _rating(
    select(*matches.c["fix_id", "flaw_id"], *flaws.c[_SCORES]).where(flaws.c.id == matches.c.flaw_id)
)
_OF_IMAGES = _rating(
    select(fix_parts.c.fix_id, fixes.c.worst_id.label("flaw_id"), *fixes.c[_SCORES]).where(
        fixes.c.id == fix_parts.c.part_id
    )
)


def rate(database: Database) -> bool:
    """Rates some of those that are due, an image after its packages. False if none is."""
    with database.read() as connection:
        for due, rating in (fixes.c.inventory_id.is_(None), _OF_PACKAGES), (literal(True), _OF_IMAGES):
            if ids := connection.scalars(_UNRATED.where(due)).all():
                found = {row.fix: row._asdict() for row in connection.execute(rating, {"ids": ids})}
                break
        else:
            return False
    with database.write_in_passing() as connection:
        rows = [{"rated": True, **found.get(id, {"fix": id, **_NO_FLAW})} for id in ids]
        connection.execute(fixes.update().where(fixes.c.id == bindparam("fix")), rows)
        if any(row["exploited_since"] for row in rows):
            _note_exploited(connection)
    return True


def _note_exploited(connection: Connection) -> None:
    noted = exists().where(events.c.kind == "exploited", events.c.subject == flaws.c.name)
    new = select(literal("exploited"), flaws.c.name, literal("")).where(
        flaws.c.exploited_since.is_not(None), ~noted
    )
    connection.execute(events.insert().from_select(["kind", "subject", "detail"], new.distinct()))


def renew_scores(database: Database, feed: str) -> None:
    """Takes up a new edition of `kev` or `epss`."""
    column = flaws.c.exploited_since if feed == "kev" else flaws.c.epss
    read = lookup.exploited_since if feed == "kev" else lookup.epss_of
    with database.read() as connection:
        kept = connection.execute(select(flaws.c.id, flaws.c.name, column)).all()
        scores = read(connection, {name for _, name, _ in kept})
    changed = (
        {"flaw": id, column.name: scores.get(name)} for id, name, was in kept if scores.get(name) != was
    )
    for some in portions(changed, 2000):
        parts = select(matches.c.fix_id).where(matches.c.flaw_id.in_([row["flaw"] for row in some]))
        touched = select(fix_parts.c.fix_id).where(fix_parts.c.part_id.in_(parts))
        with database.write_in_passing() as connection:
            connection.execute(flaws.update().where(flaws.c.id == bindparam("flaw")), some)
            connection.execute(
                fixes.update().where(fixes.c.rated, fixes.c.id.in_(touched)).values(rated=False)
            )
