"""Which feeds a fleet needs, and when each is fetched next."""

import time
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from server_stub.ecosystems import feed_of
from server_stub.ecosystems.base import Applications
from server_stub.feeds import state
from server_stub.feeds.entries import GHSA, canonical
from server_stub.feeds.sources import SCORES, SOURCES, described_by, source_of
from server_stub.store.columns import AnyRow
from server_stub.store.database import Database
from server_stub.store.tables import feeds

_FIRST_RETRY = timedelta(minutes=5)
_LAST_RETRY = timedelta(hours=12)
_LONGEST_WAIT = timedelta(days=2)  # whatever a server asks for
# Reports decide what is asked for, and a host can report anything.
_MOST_NEW_SERIES = 10
_MOST_ADVISORIES = 5000


class Needs(NamedTuple):
    """What a fleet has, as far as that decides what is fetched."""

    releases: Collection[str] = ()
    advisories: Collection[str] = ()
    """The GHSA ids that its hosts name."""
    found_in: Collection[str] = ()
    """The releases of its found projects, whose advisories no host names."""

    def records_of(self, feed: str) -> list[str] | None:
        """The ids to ask for, or None for the whole feed."""
        ecosystem = described_by(feed)
        if not (isinstance(ecosystem, Applications) and ecosystem.singly) or ecosystem.name in self.found_in:
            return None
        return sorted(set(filter(GHSA.fullmatch, map(canonical, self.advisories))))[:_MOST_ADVISORIES]


def needed_feeds(connection: Connection, needs: Needs) -> list[str]:
    """KEV and EPSS also rate the CVEs that agents name, so every fleet needs them."""
    names = {*map(feed_of, needs.releases), *(name for name in SOURCES if needs.records_of(name))}
    imported = {feed.name for feed in state.kept(connection) if feed.current_at}
    new_series = sorted(names - imported - SOURCES.keys())
    return [*SCORES, *sorted(names.difference(new_series[_MOST_NEW_SERIES:]))]


def has_passed(wait: timedelta, since: datetime, now: datetime) -> bool:
    """A time far ahead was stored under a wrong clock, and must not be waited for."""
    return abs(now - since) >= wait


def put_off(
    database: Database, name: str, now: datetime, failures: int, asked: timedelta, **more: Any
) -> None:
    """The wait doubles with each failure in a row, and is at least what the server has asked for."""
    wait = max(min(_FIRST_RETRY * 2 ** min(failures - 1, 10), _LAST_RETRY), min(asked, _LONGEST_WAIT))
    with database.write() as connection:
        state.save(
            connection, name, tried_at=now, wait_seconds=int(wait.total_seconds()), failures=failures, **more
        )


class Schedule:
    def __init__(self) -> None:
        self._distrusted_at: dict[str, float] = {}

    def is_due(
        self, connection: Connection, name: str, records: Collection[str] | None, now: datetime
    ) -> bool:
        row = connection.execute(select(feeds).where(feeds.c.name == name)).first()
        if not row or not row.tried_at:
            return True
        if not has_passed(timedelta(seconds=row.wait_seconds), row.tried_at, now):
            return not row.failures and _lacks_some(row, records)
        if row.tried_at < now:
            return True
        # Two receivers whose clocks differ would each find the other's time wrong, and fetch without end.
        last, seconds = self._distrusted_at.get(name), time.monotonic()
        if last is not None and seconds - last < source_of(name).every.total_seconds():
            return False
        self._distrusted_at[name] = seconds
        return True


def _lacks_some(row: AnyRow, records: Collection[str] | None) -> bool:
    asked = (row.validators or {}).get("records")  # absent after a whole import
    return asked is not None and (records is None or not asked.keys() >= set(records))
