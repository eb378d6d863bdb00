"""Which flaws each fix has. It is worked out while reading, and only the result takes the write lock."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import cache
from heapq import nlargest
from itertools import chain, groupby
from typing import NamedTuple, TypeVar

from sqlalchemy import Connection, bindparam, func, select

from server_stub.ecosystems import feed_of
from server_stub.feeds import lookup
from server_stub.feeds.entries import BACKPORT, GHSA, SEVERITIES, UNIMPORTANT, Range
from server_stub.feeds.lookup import Affected, Flaw
from server_stub.fleet.findings import IS_UPDATE, open_with
from server_stub.fleet.installed import NO_NEW_VERSION
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, id_of
from server_stub.store.database import Database, add_missing
from server_stub.store.tables import (
    findings,
    fix_advisories,
    fix_parts,
    fixes,
    flaws,
    inventory_packages,
    matches,
    packages,
)

_FIXES_AT_ONCE = 1000
_ADVISORIES_AT_ONCE = 1000
_MOST_ADVISORIES = 10_000  # of one update
_IMAGES_AT_ONCE = 50
_ROWS_IN_MEMORY = 30_000
_ROWS_AT_ONCE = 5000

_DUE = select(fixes).where(~fixes.c.rated, ~fixes.c.matched).order_by(*fixes.c["release", "feed_name"])
_ADVISORY_COUNT = select(func.count()).where(fix_advisories.c.fix_id == fixes.c.id).scalar_subquery()
_DUE_PACKAGES = _DUE.where(fixes.c.inventory_id.is_(None))
_SAVE = fixes.update().where(fixes.c.id == bindparam("fix"))
# Where only a feed made it a security fix, and has taken that back.
_STOP_CLOCKS = findings.update().values(security_since=None)
_STOP_CLOCKS = _STOP_CLOCKS.where(
    open_with(bindparam("ids", expanding=True)), IS_UPDATE, ~findings.c.security
)


class _Match(NamedTuple):
    flaw: Flaw
    fixed_version: str
    needs_pro: bool = False


_Matched = tuple[AnyRow, dict[str, _Match]]
Item = TypeVar("Item")


def match_packages(database: Database) -> bool:
    """Matches some of those that are due. False if none is.

    The reading ends before the writing starts, or SQLite could never empty its log."""
    with database.read() as connection:
        waiting = _DUE_PACKAGES.add_columns(_ADVISORY_COUNT.label("advisories")).limit(_FIXES_AT_ONCE)
        with connection.execute(waiting) as rows:
            due = next(_in_portions(rows, lambda fix: fix.advisories, _ADVISORIES_AT_ONCE), [])
        advisories = _advisories(connection, due)
        counting = {fix.id: _worst(connection, advisories[fix.id]) for fix in due}
        done = next(_in_portions(_matched(connection, due, counting), _match_count, _ROWS_IN_MEMORY), [])
        exploited = {match.flaw.id for _, found in done for match in found.values() if match.flaw.exploited}
        kev, unexplained = lookup.exploited_since(connection, exploited), _unexplained(connection, advisories)
    for some in _in_portions(done, _match_count, _ROWS_AT_ONCE):
        _save(database, some, kev, unexplained)
    return bool(due)


def _in_portions(items: Iterable[Item], rows_of: Callable[[Item], int], rows: int) -> Iterator[list[Item]]:
    """A portion ends with the item that takes it beyond so many rows."""
    some, room = [], rows
    for item in items:
        some.append(item)
        if (room := room - rows_of(item)) < 0:
            yield some
            some, room = [], rows
    if some:
        yield some


def _match_count(matched: _Matched) -> int:
    return len(matched[1])


def _matched(
    connection: Connection, due: Sequence[AnyRow], advisories: dict[int, list[str]]
) -> Iterator[_Matched]:
    """It leaves out the flaws that a distribution calls unimportant."""
    named = lookup.flaws_named(connection, {id for ids in advisories.values() for id in ids})
    for release, of_release in groupby(due, key=lambda fix: fix.release):
        by_name = defaultdict(list)
        for fix in of_release:
            by_name[fix.feed_name].append(fix)
        ranges = _ranges(connection, release, by_name) if release else {}
        for name, of_name in by_name.items():
            by_flaw = ranges.pop(name, {})

            @cache
            def judged(
                version: str, stream: str, by_flaw: dict[str, list[Affected]] = by_flaw
            ) -> dict[str, lookup.Judgement]:
                each = {id: lookup.judge(ranges, version, stream) for id, ranges in by_flaw.items()}
                return {id: judgement for id, judgement in each.items() if any(judgement)}

            for fix in of_name:
                had = {
                    id: _Match(one.flaw, one.fixed or fix.new, one.needs_pro)
                    for id, (one, _) in judged(fix.current, fix.stream).items()
                    if one and (one.fixed or fix.offered)
                }
                after = judged(fix.new, fix.stream) if fix.new else {}
                # Where the feed can judge neither version, the word of the host's tool stands.
                left = {id for id, one in after.items() if one.affected or id in had} if fix.new else had
                for flaw in (flaw for id in advisories[fix.id] for flaw in named.get(id, ())):
                    had.setdefault(flaw.id, _Match(flaw, fix.new))
                if fix.new in NO_NEW_VERSION:
                    had.clear()
                yield fix, {id: match for id, match in had.items() if (id in left) != fix.offered}


def _advisories(connection: Connection, of: Sequence[AnyRow]) -> dict[int, list[str]]:
    found = defaultdict(list)
    for id, advisory in connection.execute(
        select(fix_advisories).where(fix_advisories.c.fix_id.in_([fix.id for fix in of]))
    ):
        found[id].append(advisory)
    return found


def _worst(connection: Connection, ids: list[str]) -> list[str]:
    """Of more than any real update has, those that are exploited or most likely to be."""
    if len(ids) <= _MOST_ADVISORIES:
        return ids
    named = (lookup.flaws_named(connection, some).items() for some in portions(ids, _MOST_ADVISORIES))
    scored = (
        (flaw.exploited, flaw.epss or 0, id) for id, found in chain.from_iterable(named) for flaw in found
    )
    return [id for *_, id in nlargest(_MOST_ADVISORIES, scored)]


def _ranges(
    connection: Connection, release: str, by_name: dict[str, list[AnyRow]]
) -> dict[str, dict[str, list[Affected]]]:
    """By package and flaw. Most ranges ended long ago, and their records need not be read."""
    versions = {
        name: {(version, fix.stream) for fix in some for version in (fix.current, fix.new) if version}
        for name, some in by_name.items()
    }

    @cache
    def may_hold(ends: Range) -> bool:
        return BACKPORT in ends.marks or any(ends.holds(*one) is not False for one in versions[ends.package])

    listed = lookup.ranges_in(connection, release, by_name)
    recent = (one for one in listed if UNIMPORTANT not in one.marks and may_hold(Range("", *one[1:])))
    found: dict[str, dict[str, list[Affected]]] = defaultdict(lambda: defaultdict(list))
    for one in lookup.described(connection, feed_of(release), recent):
        found[one.package][one.flaw.id].append(one)
    return found


def _unexplained(connection: Connection, advisories: dict[int, list[str]]) -> set[int]:
    """The fixes whose hosts name an advisory that no feed has."""
    unknown = {id for some in advisories.values() for id in some if GHSA.fullmatch(id)}
    for _, record in lookup.records_naming(connection, unknown):
        unknown -= {record.id, *record.aliases.split()}
    return {id for id, named in advisories.items() if not unknown.isdisjoint(named)}


def _save(database: Database, done: list[_Matched], kev: dict[str, datetime], unexplained: set[int]) -> None:
    """A fix whose matches are as they were is not written again."""
    described = {match.flaw for _, matched in done for match in matched.values()}
    ids = {flaw: id_of(flaw.id, flaw.severity, flaw.title, flaw.url, flaw.notice) for flaw in described}
    saved, changed = [], {}
    for fix, matched in done:
        rows = sorted((ids[flaw], fixed, needs_pro) for flaw, fixed, needs_pro in matched.values())
        if (digest := id_of(rows) if rows else None) != fix.digest:
            changed[fix.id] = rows
        facts = {
            "digest": digest,
            "flaw_count": len(rows),
            "unexplained": fix.id in unexplained,
        }
        saved.append({"fix": fix.id, "matched": True, "rated": not (rows or fix.worst_id), **facts})
    with database.write_in_passing() as connection:
        if changed:
            add_missing(
                connection, flaws, (_flaw_row(id, flaw, kev.get(flaw.id)) for flaw, id in ids.items())
            )
            connection.execute(matches.delete().where(matches.c.fix_id.in_(changed)))
            columns = matches.c.keys()
            add_missing(
                connection,
                matches,
                (dict(zip(columns, (id, *row), strict=True)) for id in changed for row in changed[id]),
            )
            add_missing(connection, fix_parts, ({"fix_id": id, "part_id": id} for id in changed))
        if withdrawn := [id for id, rows in changed.items() if not rows]:
            connection.execute(_STOP_CLOCKS, {"ids": withdrawn})
        connection.execute(_SAVE, saved)


def _flaw_row(id: int, flaw: Flaw, exploited_since: datetime | None) -> dict[str, object]:
    severity = SEVERITIES.index(flaw.severity) if flaw.severity else None
    scores = {"exploited_since": exploited_since, "epss": flaw.epss, "severity": severity}
    return {"id": id, "name": flaw.id, "title": flaw.title, "url": flaw.url, "notice": flaw.notice, **scores}


def match_images(database: Database) -> bool:
    """An image's flaws are those of its packages, once these are matched."""
    with database.read() as connection:
        if connection.scalar(_DUE_PACKAGES.limit(1)):
            return True
        parts_of, saved = {}, []
        for image in connection.execute(_DUE.limit(_IMAGES_AT_ONCE)).all():
            parts_of[image.id] = connection.scalars(_PARTS, {"inventory": image.inventory_id}).all()
            count = connection.scalar(_FLAW_COUNT, {"inventory": image.inventory_id})
            saved.append({"fix": image.id, "matched": True, "flaw_count": count})
    if saved:
        with database.write_in_passing() as connection:
            connection.execute(fix_parts.delete().where(fix_parts.c.fix_id.in_(parts_of)))
            add_missing(
                connection,
                fix_parts,
                ({"fix_id": id, "part_id": part} for id in parts_of for part in parts_of[id]),
            )
            connection.execute(_SAVE, saved)
    return bool(saved)


_PARTS = (
    select(fixes.c.id)
    .join_from(inventory_packages, packages, packages.c.id == inventory_packages.c.package_id)
    .join(fixes, fixes.c.id == packages.c.fix_id)
    .where(inventory_packages.c.inventory_id == bindparam("inventory"), fixes.c.flaw_count > 0)
    .distinct()
)
_FLAW_COUNT = select(func.count(matches.c.flaw_id.distinct())).where(matches.c.fix_id.in_(_PARTS))
