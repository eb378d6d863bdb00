"""Alerts wait in the database until every URL has taken them."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, select

from server_stub import notify
from server_stub.alerts.message import Message
from server_stub.alerts.tables import alerts
from server_stub.store.database import Database

log = logging.getLogger(__name__)

_GIVE_UP_AFTER = timedelta(days=7)
_LONGEST_PAUSE = timedelta(minutes=5)
_FAILURES_A_ROUND = 2  # after which the service is taken to be down


@dataclass
class _Destination:
    url: str
    name: str
    pause: timedelta = timedelta(0)
    retry_at: datetime | None = None

    @property
    def key(self) -> str:
        return hashlib.sha256(self.url.encode(errors="replace")).hexdigest()[:16]


def enqueue(connection: Connection, message: Message, now: datetime) -> None:
    connection.execute(alerts.insert(), {"created_at": now, "sent_to": [], **message._asdict()})


class Courier:
    def __init__(self, urls: Sequence[str]) -> None:
        self._destinations = list(map(_Destination, urls, notify.names(urls)))

    def deliver(self, database: Database, now: datetime) -> None:
        with database.read() as connection:
            waiting = connection.execute(
                select(*alerts.c["id", "created_at", "sent_to"]).order_by("id")
            ).all()
        sent_to = {row.id: list(row.sent_to) for row in waiting}
        for destination in self._destinations:
            if not destination.retry_at or destination.retry_at <= now:
                _send_waiting(database, destination, sent_to, now)
        done = [row.id for row in waiting if all(to.key in sent_to[row.id] for to in self._destinations)]
        expired = [row.id for row in waiting if now - row.created_at > _GIVE_UP_AFTER and row.id not in done]
        if done or expired:
            with database.write() as connection:
                connection.execute(alerts.delete().where(alerts.c.id.in_(done + expired)))
        if expired:
            log.error("Gave up on %d alerts that a URL has not taken for a week", len(expired))


def _send_waiting(database: Database, to: _Destination, sent_to: dict[int, list[str]], now: datetime) -> None:
    failures = 0
    unsent = [alert for alert, takers in sent_to.items() if to.key not in takers]
    for alert in unsent:
        # The newest is always tried, or a few that a service will never take would hold up all others.
        if failures >= _FAILURES_A_ROUND and alert != unsent[-1]:
            continue
        with database.read() as connection:
            title, body = connection.execute(
                select(*alerts.c["title", "body"]).where(alerts.c.id == alert)
            ).one()
        if not notify.send(to.url, title, body):
            failures += 1
            continue
        sent_to[alert].append(to.key)
        with database.write() as connection:
            connection.execute(alerts.update().where(alerts.c.id == alert), {"sent_to": sent_to[alert]})
        log.info("Sent an alert to %s: %s", to.name, title)
    if failures and not to.pause:
        log.warning(
            "Cannot send an alert to %s, and will try again. `update-receiver notify-test` tries it.", to.name
        )
    to.pause = min(max(to.pause * 2, timedelta(seconds=1)), _LONGEST_PAUSE) if failures else timedelta(0)
    to.retry_at = now + to.pause
