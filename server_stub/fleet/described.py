"""The flaws of many groups of fixes. They are read together, since images share most of their packages."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from server_stub.fleet.findings import flaws_of
from server_stub.fleet.patch_first import RANK, RATING
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import fix_parts, fixes, flaws, matches


class Described(NamedTuple):
    fix: AnyRow
    """The most urgent one, with the columns of `RATING`."""
    worst: "AnyRow | None"
    names: list[str]
    """Of all their flaws, the worst first."""


def describe(connection: Connection, groups: Sequence[frozenset[int]]) -> list[Described]:
    # Written into the statement, as PostgreSQL takes only 65,535 parameters.
    these = fixes.c.id.in_(bindparam("ids", list(set(chain(*groups))), literal_execute=True))
    ids = select(fixes.c.id).where(these)
    ranked = select(fixes.c.id, *RATING).where(these).order_by(*RANK, fixes.c.flaw_count.desc(), fixes.c.id)
    rated = {fix.id: (place, fix) for place, fix in enumerate(connection.execute(ranked))}
    worst_ids = ids.with_only_columns(fixes.c.worst_id)
    worst = {flaw.id: flaw for flaw in connection.execute(select(flaws).where(flaws.c.id.in_(worst_ids)))}

    named = connection.execute(flaws_of(ids).with_only_columns(*flaws.c["id", "name"])).all()
    names, place_of = [name for _, name in named], {id: place for place, (id, _) in enumerate(named)}
    links = select(*fix_parts.c["fix_id", "part_id"]).where(fix_parts.c.fix_id.in_(ids))
    is_matched = matches.c.fix_id.in_(links.with_only_columns(fix_parts.c.part_id))
    parts = _lists(connection, links)
    matched = _lists(connection, select(*matches.c["fix_id", "flaw_id"]).where(is_matched))

    @cache
    def one(group: frozenset[int]) -> Described:
        _, fix = min(rated[id] for id in group)
        own = chain.from_iterable(matched[part] for id in group for part in parts[id])
        places = sorted(map(place_of.__getitem__, own))
        return Described(fix, worst.get(fix.worst_id), list(dict.fromkeys(map(names.__getitem__, places))))

    return list(map(one, groups))


def _lists(connection: Connection, pairs: AnySelect) -> dict[int, list[int]]:
    found = defaultdict(list)
    for key, value in connection.execute(pairs).all():
        found[key].append(value)
    return found
