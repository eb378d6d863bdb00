"""Which feeds this fleet needs, and what its answers lack without them or before they are matched."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, exists, func, or_, select

from server_stub.ecosystems import ecosystems, feed_of
from server_stub.ecosystems.base import Applications, Credit
from server_stub.feeds import state
from server_stub.feeds.schedule import Needs
from server_stub.feeds.sources import SCORES
from server_stub.fleet.findings import OPEN
from server_stub.store.tables import feeds, findings, fix_advisories, fixes, inventories, machines, places

UNSETTLED = machines.c.unsettled_since.is_not(None)
NEW_EDITION = feeds.c.edition != feeds.c.matched_edition

_MOST_ADVISORIES = 20_000
_LAGGING = (
    "Matching is under way: some packages are still being matched with the feeds, "
    "so flaws and their order may be missing or out of date."
)
_BEHIND = select(or_(*(exists().where(one) for one in (NEW_EDITION, ~fixes.c.rated, UNSETTLED))))


def is_behind(connection: Connection) -> bool:
    return bool(connection.scalar(_BEHIND))


def lag_warnings(connection: Connection) -> list[str]:
    """Every answer that rests on matching has this."""
    return [_LAGGING] * is_behind(connection)


def needs_of(connection: Connection) -> Needs:
    pending = exists().where(OPEN, findings.c.fix_id == fix_advisories.c.fix_id)
    singly = [one.name for one in ecosystems().values() if isinstance(one, Applications) and one.singly]
    named = select(fix_advisories.c.advisory).where(
        fix_advisories.c.advisory > "GHSA-",
        fix_advisories.c.advisory < "GHSA.",
        fix_advisories.c.fix_id == fixes.c.id,
        fixes.c.release.is_(None) | fixes.c.release.in_(singly),  # the other feeds are fetched whole
        pending,
    )
    found = select(inventories.c.release).where(inventories.c.id == places.c.inventory_id, places.c.found)
    return Needs(
        releases(connection),
        connection.scalars(named.distinct().limit(_MOST_ADVISORIES)).all(),
        connection.scalars(found.distinct()).all(),
    )


def releases(connection: Connection) -> set[str]:
    """A machine without an inventory shows its release in its updates. One that has just been left
    counts until its rows are swept away."""
    found: set[str] = set()
    for column in inventories.c.release, fixes.c.release:
        last = ""
        while last := connection.scalar(select(func.min(column)).where(column > last)):
            found.add(last)
    return found


def feeds_of_fleet(connection: Connection, *, scores: bool = True) -> set[str]:
    return {*map(feed_of, releases(connection)), *(SCORES if scores else ())}


def feed_warnings(connection: Connection, now: datetime, *, scores: bool = True) -> list[str]:
    """For each feed that is missing or old. `scores` is whether the answer rests on KEV and EPSS too."""
    return state.warnings(connection, feeds_of_fleet(connection, scores=scores), now)


def feeds_in_use(connection: Connection) -> list[state.Kept]:
    """Those that the fleet needs; none for a receiver that has no feed and fetches none."""
    wanted = feeds_of_fleet(connection)
    kept = state.kept(connection, wanted)
    in_use = any(feed.current_at for feed in kept) or state.fetching(connection)
    return [feed for feed in kept if in_use and feed.name in wanted]


class FeedNotes(NamedTuple):
    """What a page says about the feeds."""

    unused: bool
    warnings: list[str]
    lag: list[str]
    credits: list[Credit]


def feed_notes(connection: Connection, now: datetime) -> FeedNotes:
    credits = list(dict.fromkeys(feed.credit for feed in state.kept(connection) if feed.current_at))
    unused = not (credits or state.fetching(connection))
    return FeedNotes(
        unused, [] if unused else feed_warnings(connection, now), lag_warnings(connection), credits
    )
