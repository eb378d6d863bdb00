"""Which feeds are kept, and how far they can be relied on."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from protocol.text import plural
from server_stub.ecosystems.base import Credit
from server_stub.feeds.sources import source_of
from server_stub.store.database import upsert
from server_stub.store.settings import load_value, save_values
from server_stub.store.tables import feeds

_FETCHING = "feeds"  # in `settings`
_MANY_FAILURES = 6
_OLD_AFTER = timedelta(days=3)  # beyond the time between two fetches
_STALE_CONTENT = timedelta(days=30)  # a mirror that has stopped still answers, and an old file still imports


class Kept(NamedTuple):
    name: str
    current_at: datetime | None
    """When it was last imported or found unchanged. None if it has only ever failed."""
    published_at: datetime | None
    records: int
    error: str | None
    """Of the last try, if that failed."""

    @property
    def credit(self) -> Credit:
        return source_of(self.name).credit


def covered(connection: Connection) -> set[str]:
    """The releases in which a package that no feed mentions has no known flaw."""
    lists = connection.scalars(select(feeds.c.covers).where(feeds.c.edition > 0))
    return {release for releases in lists for release in releases}


def kept(connection: Connection, also: Iterable[str] = ()) -> list[Kept]:
    """Those that were ever tried, and `also` these, by name."""
    rows = connection.execute(select(*(feeds.c[name] for name in Kept._fields)))
    found = {name: Kept(name, None, None, 0, None) for name in also} | {row.name: Kept(*row) for row in rows}
    return [found[name] for name in sorted(found)]


def fetching(connection: Connection) -> bool:
    """Whether the last `serve` had --feeds."""
    return bool(load_value(connection, _FETCHING))


def note_fetching(connection: Connection, on: bool) -> None:
    save_values(connection, {_FETCHING: "on" * on})


def warnings(connection: Connection, feeds: Iterable[str], now: datetime) -> list[str]:
    """A sentence for each of these feeds that is missing, is old or keeps failing."""
    wanted, automatic = set(feeds), fetching(connection)
    return [
        f"The {feed.name} feed {fault}; {_remedy(feed, automatic)}."
        for feed in kept(connection, wanted)
        if feed.name in wanted
        and (fault := fault_of(feed, now) or "keeps failing" * keeps_failing(connection, feed.name))
    ]


def failures_of(connection: Connection, name: str) -> int:
    """In a row."""
    return connection.scalar(select(feeds.c.failures).where(feeds.c.name == name)) or 0


def keeps_failing(connection: Connection, name: str) -> bool:
    """For hours, as the wait between two tries doubles."""
    failed = select(feeds.c.name).where(
        feeds.c.name == name, feeds.c.failures >= _MANY_FAILURES, feeds.c.error.is_not(None)
    )
    return bool(connection.scalar(failed))


def skips(connection: Connection) -> list[str]:
    skipping = select(*feeds.c["name", "skipped"]).where(feeds.c.skipped > 0).order_by(feeds.c.name)
    return [
        f"The {name} feed has {plural(count, 'unreadable record')}, whose flaws count as unknown."
        for name, count in connection.execute(skipping)
    ]


def fault_of(feed: Kept, now: datetime) -> str | None:
    if not feed.current_at:
        return "is missing"
    if feed.published_at and now - feed.published_at > _STALE_CONTENT:
        return f"is {(now - feed.published_at).days} days old"
    if now - feed.current_at > source_of(feed.name).every + _OLD_AFTER:
        return f"is {(now - feed.current_at).days} days old"
    if feed.current_at - now > timedelta(days=1):
        return "may be old, as it was stored under a clock that was ahead"
    return None


def _remedy(feed: Kept, automatic: bool) -> str:
    if feed.error:
        return "`update-receiver feeds list` says why"
    if feed.published_at and source_of(feed.name).address.endswith("/"):  # single records do not renew it
        return "import its zip again"
    if automatic:
        return "`update-receiver feeds update` fetches it now"
    return f"serve with --feeds, or run `update-receiver feeds import {feed.name} FILE`"


def save(connection: Connection, name: str, **values: Any) -> None:
    insert = upsert(connection, feeds).values(name=name, **values)
    connection.execute(insert.on_conflict_do_update(index_elements=["name"], set_=values))
