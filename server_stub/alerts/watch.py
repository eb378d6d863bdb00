"""Deciding when to look for news, and when to tell it."""

from datetime import datetime, timedelta

from server_stub.alerts.exploited import exploited_news, size_of_ratings
from server_stub.alerts.fix_news import fix_news
from server_stub.alerts.fixes import track_fixes
from server_stub.alerts.hearing import Hearing, forget_deleted
from server_stub.alerts.listening import Moment, Timers, read_timers, save_timers
from server_stub.alerts.message import compose
from server_stub.alerts.queue import enqueue
from server_stub.alerts.troubles import track_troubles, trouble_news
from server_stub.store.database import Database

_QUIET = 5
_MOST_WINDOWS = 5
_LOOKS_IN_A_PAUSE = 24  # between follow-ups, for the news that only time makes
_SAVE_EVERY = 60

_TOPICS = exploited_news, fix_news, trouble_news


class Watch:
    """A change opens a window. At its end, one alert tells what then holds."""

    def __init__(self, window: timedelta, base_url: str) -> None:
        self._window = window.total_seconds()
        self._base_url = base_url
        self._running_since: datetime | None = None

    def look(self, database: Database, clock: datetime) -> Moment:
        self._running_since = min(self._running_since or clock, clock)
        with database.read() as connection:
            timers, now = read_timers(connection, clock, self._running_since)
            hearing = Hearing(connection, now)
            ratings = size_of_ratings(connection)
        rated, timers.size_of_ratings = ratings != timers.size_of_ratings, ratings
        if hearing.changed:
            timers.last_change = now.listened
        if opens := timers.window_opened is None and (hearing.needs_a_look or rated):
            timers.window_opened = now.listened
        due = self._is_due(timers, now)
        unsaved = not 0 <= (clock - timers.clock).total_seconds() < _SAVE_EVERY
        if opens or due or unsaved or rated or hearing.reported or hearing.went_silent:
            with database.write() as connection:
                hearing.record(connection)
                save_timers(connection, timers, now)
                if due:
                    forget_deleted(connection)
            self._running_since = clock
        if due:
            self._tell(database, timers, now)
        return now

    def _is_due(self, timers: Timers, now: Moment) -> bool:
        """A window stays open a little longer while changes still come in, as from a backlog."""
        if timers.window_opened is None:
            return now.listened - timers.last_look >= now.follow_up_pause / _LOOKS_IN_A_PAUSE
        open_for = now.listened - timers.window_opened
        busy = now.listened - timers.last_change < min(self._window, _QUIET)
        return open_for >= self._window * (_MOST_WINDOWS if busy else 1)

    def _tell(self, database: Database, timers: Timers, now: Moment) -> None:
        track_fixes(database, now)
        track_troubles(database, now)
        with database.read() as connection:
            news = [piece for topic in _TOPICS for piece in topic(connection, now, self._base_url)]
        if news and not any(piece.urgent for piece in news):
            if now.listened - timers.last_follow_up >= now.follow_up_pause:
                timers.last_follow_up = now.listened
            else:
                news = []
        timers.window_opened, timers.last_look = None, now.listened
        # Together, so that a piece of news is in exactly one alert wherever the receiver is stopped.
        with database.write() as connection:
            save_timers(connection, timers, now)
            for piece in news:
                connection.execute(piece.mark_told, now.parameters)
            if news:
                enqueue(connection, compose(news, now.clock), now)
