"""Deciding when to look for news, and when to tell it."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, exists, literal, select

from server_stub.alerts.audience import Audience
from server_stub.alerts.exploited import exploited_news
from server_stub.alerts.fixes import fix_news, forget_fixes
from server_stub.alerts.message import News, compose
from server_stub.alerts.overdue import (
    any_lapsed,
    forget_lapsed,
    lapsed_news,
    note_lapsed,
    note_overdue,
    overdue_news,
)
from server_stub.alerts.pace import goes_out
from server_stub.alerts.queue import enqueue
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
from server_stub.store.tables import events, machines, told

_LULL = 5
_MOST_WINDOWS = 5
_LOOKS_IN_A_PAUSE = 24  # between follow-ups, for the news that only time makes
_SAVE_EVERY = 60
_LONGEST_WAIT = 600
_TOPICS = exploited_news, lapsed_news, fix_news, trouble_news, overdue_news
_UNHEARD = [select(exists().where(table.c.heard_at.is_(None))) for table in (machines, events)]


class Watch:
    """A report or an event opens a window. At its end, one alert tells what then holds."""

    def __init__(self, audiences: Sequence[str], window: timedelta, base_url: str) -> None:
        self._audiences = audiences
        self._window = window.total_seconds()
        self._base_url = base_url
        self._running_since: datetime | None = None

    def look(self, database: Database, clock: datetime) -> Moment:
        self._running_since = min(self._running_since or clock, clock)
        with database.read() as connection:
            timers, now = read_timers(connection, clock, self._running_since)
            reported, happened = map(connection.scalar, _UNHEARD)
            stirred = reported or happened or has_gone_silent(connection, now) or any_lapsed(connection, now)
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
                    note_lapsed(connection, now)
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
        busy = now.uptime - timers.last_change < min(self._window, _LULL)
        return open_for >= self._window * (_MOST_WINDOWS if busy else 1)

    def _tell(self, database: Database, timers: Timers, now: Moment) -> None:
        note_overdue(database, now)
        with database.read() as connection:
            behind = is_behind(connection)
            # An exploited flaw is told once, so it waits a while until all of its machines are known.
            waits = behind and now.uptime - (timers.behind_since or now.uptime) < _LONGEST_WAIT
            news = {}
            for key in self._audiences:
                to = Audience(connection, key, now.sure, self._base_url)
                news[key] = [piece for topic in _TOPICS[waits:] for piece in topic(to, now)]
        timers.window_opened, timers.last_look = now.uptime if behind else None, now.uptime
        timers.behind_since = (timers.behind_since or now.uptime) if behind else None
        # Together, so that a piece of news is in exactly one alert wherever the receiver is stopped.
        with database.write() as connection:
            for key, pieces in news.items():
                worded = [one for one in pieces if one.paragraphs]
                if goes := goes_out(worded, key, timers, now):
                    enqueue(connection, key, compose(worded, now.clock, behind=behind), now)
                for piece in (one for one in pieces if goes or not one.paragraphs):
                    _mark_told(connection, key, piece, now)
            save_timers(connection, timers, now)
            forget_fixes(connection, self._audiences, now)
            forget_troubles(connection, self._audiences, now)
            forget_lapsed(connection, self._audiences)


def _mark_told(connection: Connection, audience: str, news: News, now: Moment) -> None:
    for some in portions(news.events, 5000):
        rows = select(events.c.id, *map(literal, (audience, news.state, now.uptime)))
        insert = upsert(connection, told).from_select(told.c.keys(), rows.where(events.c.id.in_(some)))
        changes = {"state": news.state, "told_at": now.uptime}
        connection.execute(insert.on_conflict_do_update(index_elements=list(told.primary_key), set_=changes))
