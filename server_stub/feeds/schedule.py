"""Which feeds a fleet needs, and when each is fetched next."""

import time
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, select

from server_stub.feeds import state
from server_stub.feeds.entries import GHSA, canonical
from server_stub.feeds.releases import feed_of
from server_stub.feeds.sources import source_of
from server_stub.feeds.tables import feeds
from server_stub.store.columns import AnyRow
from server_stub.store.database import Database

_FIRST_RETRY = timedelta(minutes=5)
_LAST_RETRY = timedelta(hours=12)
_LONGEST_WAIT = timedelta(days=2)  # whatever a server asks for
# Reports decide what is asked for, and a host can report anything.
_MOST_NEW_SERIES = 10
_MOST_ADVISORIES = 5000


def needed_feeds(connection: Connection, releases: Collection[str], advisories: Collection[str]) -> list[str]:
    """KEV and EPSS also rate the CVEs that agents name, so every fleet needs them."""
    names = {*map(feed_of, releases), *(["npm"] if advisories else [])}
    imported = {feed.name for feed in state.kept(connection) if feed.current_at}
    new_series = sorted(name for name in names - imported if name.startswith("ubuntu-"))
    return ["kev", "epss", *sorted(names.difference(new_series[_MOST_NEW_SERIES:]))]


def npm_ids(advisories: Collection[str]) -> list[str]:
    return sorted(set(filter(GHSA.fullmatch, map(canonical, advisories))))[:_MOST_ADVISORIES]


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

    def is_due(self, connection: Connection, name: str, advisories: Collection[str], now: datetime) -> bool:
        row = connection.execute(select(feeds).where(feeds.c.name == name)).first()
        if not row or not row.tried_at:
            return True
        if not has_passed(timedelta(seconds=row.wait_seconds), row.tried_at, now):
            return name == "npm" and not row.failures and _lacks_some(row, advisories)
        if row.tried_at < now:
            return True
        # Two receivers whose clocks differ would each find the other's time wrong, and fetch without end.
        last, seconds = self._distrusted_at.get(name), time.monotonic()
        if last is not None and seconds - last < source_of(name).every.total_seconds():
            return False
        self._distrusted_at[name] = seconds
        return True


def _lacks_some(row: AnyRow, advisories: Collection[str]) -> bool:
    asked = (row.validators or {}).get("records")  # absent after a whole import
    return asked is not None and not asked.keys() >= set(npm_ids(advisories))
