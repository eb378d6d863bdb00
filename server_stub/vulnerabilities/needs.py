"""Which feeds this fleet needs, and what its answers lack without them."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, exists, func, select

from server_stub.feeds.releases import feed_of
from server_stub.feeds.state import Credit, fetching, kept, warnings
from server_stub.store.tables import fixes, inventories, pending_updates
from server_stub.vulnerabilities.facts import read_facts

IS_PENDING = exists().where(pending_updates.c.fix_id == fixes.c.id)
_MOST_ADVISORIES = 20_000


def needed(connection: Connection) -> tuple[set[str], set[str]]:
    """The fleet's releases, and the GHSA ids that its pending updates name."""
    advisories: set[str] = set()
    naming = select(fixes.c.facts).where(fixes.c.facts.contains('"GHSA-'), IS_PENDING)
    with connection.execute(naming.execution_options(yield_per=100)) as found:
        for (facts,) in found:
            if len(advisories) < _MOST_ADVISORIES:
                advisories.update(id for id in read_facts(facts).advisories if id.startswith("GHSA-"))
    return releases(connection), advisories


def releases(connection: Connection) -> set[str]:
    """A machine without an inventory shows its release in its updates. One that has just been left
    counts until its rows are swept away."""
    found: set[str] = set()
    for column in inventories.c.release, fixes.c.release:
        last = ""
        while last := connection.scalar(select(func.min(column)).where(column > last)):
            found.add(last)
    return found


def feed_warnings(connection: Connection, now: datetime, *, scores: bool = True) -> list[str]:
    """For each feed that is missing or old. `scores` is whether the answer rests on KEV and EPSS too."""
    feeds = {*map(feed_of, releases(connection)), *(("kev", "epss") if scores else ())}
    return warnings(connection, feeds, now)


class FeedNotes(NamedTuple):
    """What a page says about the feeds."""

    unused: bool
    warnings: list[str]
    credits: list[Credit]


def feed_notes(connection: Connection, now: datetime) -> FeedNotes:
    credits = list(dict.fromkeys(feed.credit for feed in kept(connection) if feed.current_at))
    if not (credits or fetching(connection)):
        return FeedNotes(True, [], [])
    return FeedNotes(False, feed_warnings(connection, now), credits)
