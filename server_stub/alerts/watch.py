"""Deciding when to look for news, and when to tell it."""

from datetime import datetime, timedelta

from sqlalchemy import Connection, exists, literal, select

from server_stub.alerts.exploited import exploited_news
from server_stub.alerts.fixes import fix_news, forget_fixes
from server_stub.alerts.message import News, compose
from server_stub.alerts.queue import enqueue
from server_stub.alerts.tables import told
from server_stub.alerts.troubles import (
    count_troubles,
    forget_troubles,
    has_gone_silent,
    note_feeds,
    note_silence,
    trouble_news,
)
from server_stub.alerts.uptime import Moment, Timers, read_timers, save_timers
from server_stub.findings.needs import is_behind
from server_stub.portions import portions
from server_stub.store.database import Database, upsert
from server_stub.store.tables import events, machines

_QUIET = 5
_MOST_WINDOWS = 5
_LOOKS_IN_A_PAUSE = 24  # between follow-ups, for the news that only time makes
_SAVE_EVERY = 60
_LONGEST_WAIT = 600
_TOPICS = exploited_news, fix_news, trouble_news
_UNHEARD = [select(exists().where(table.c.heard_at.is_(None))) for table in (machines, events)]


class Watch:
    """A report or an event opens a window. At its end, one alert tells what then holds."""

    def __init__(self, window: timedelta, base_url: str) -> None:
        self._window = window.total_seconds()
        self._base_url = base_url
        self._running_since: datetime | None = None

    def look(self, database: Database, clock: datetime) -> Moment:
        self._running_since = min(self._running_since or clock, clock)
        with database.read() as connection:
            timers, now = read_timers(connection, clock, self._running_since)
            reported, happened = map(connection.scalar, _UNHEARD)
            stirred = reported or happened or has_gone_silent(connection, now)
        if happened:
            timers.last_change = now.uptime
        if stirred and timers.window_opened is None:
            timers.window_opened = now.uptime
        due = self._is_due(timers, now)
        if stirred or due or not 0 <= (clock - timers.clock).total_seconds() < _SAVE_EVERY:
            with database.write() as connection:
                if due:
                    note_feeds(connection, now)
                if stirred or due:
                    note_silence(connection, now)
                    connection.execute(
                        events.update().where(events.c.heard_at.is_(None)).values(heard_at=now.uptime)
                    )
                if due:
                    count_troubles(connection)
                save_timers(connection, timers, now)
            self._running_since = clock
        if due:
            self._tell(database, timers, now)
        return now

    def _is_due(self, timers: Timers, now: Moment) -> bool:
        """A window stays open a little longer while events still come in, as from a backlog."""
        if timers.window_opened is None:
            return now.uptime - timers.last_look >= now.follow_up_pause / _LOOKS_IN_A_PAUSE
        open_for = now.uptime - timers.window_opened
        busy = now.uptime - timers.last_change < min(self._window, _QUIET)
        return open_for >= self._window * (_MOST_WINDOWS if busy else 1)

    def _tell(self, database: Database, timers: Timers, now: Moment) -> None:
        with database.read() as connection:
            behind = is_behind(connection)
            # An exploited flaw is told once, so it waits a while until all of its machines are known.
            waits = behind and now.uptime - (timers.behind_since or now.uptime) < _LONGEST_WAIT
            news = [piece for topic in _TOPICS[waits:] for piece in topic(connection, now, self._base_url)]
        if news and not any(piece.urgent for piece in news):
            if now.uptime - timers.last_follow_up >= now.follow_up_pause:
                timers.last_follow_up = now.uptime
            else:
                news = []
        timers.window_opened, timers.last_look = now.uptime if behind else None, now.uptime
        timers.behind_since = (timers.behind_since or now.uptime) if behind else None
        # Together, so that a piece of news is in exactly one alert wherever the receiver is stopped.
        with database.write() as connection:
            save_timers(connection, timers, now)
            for piece in news:
                _mark_told(connection, piece, now)
            if news:
                enqueue(connection, compose(news, now.clock, behind=behind), now)
            forget_fixes(connection, now)
            forget_troubles(connection, now)


def _mark_told(connection: Connection, news: News, now: Moment) -> None:
    for some in portions(news.events, 5000):
        rows = select(events.c.id, literal(news.state), literal(now.uptime)).where(events.c.id.in_(some))
        insert = upsert(connection, told).from_select(told.c.keys(), rows)
        changes = {"state": news.state, "told_at": now.uptime}
        connection.execute(insert.on_conflict_do_update(index_elements=list(told.primary_key), set_=changes))
