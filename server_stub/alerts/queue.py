"""Alerts wait in the database until every recipient has them."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import Connection, select

from server_stub import notify
from server_stub.alerts.audience import Entry
from server_stub.alerts.message import Message
from server_stub.alerts.uptime import WEEK, Moment
from server_stub.notify.ledger import UNCONFIRMED, Kept, Ledger
from server_stub.store.database import Database
from server_stub.store.tables import alerts

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 300
_LONG_PAUSE = 3600  # where only some recipients refuse an alert, or it may have arrived twice
_FAILURES_A_ROUND = 2  # after which the service is taken to be down


@dataclass
class _Destination:
    url: str
    name: str
    pause: float = 0
    retry_at: float = 0
    newest_tried: int = 0
    put_off: dict[int, float] = field(default_factory=dict)
    """Alerts that have a time of their own for the next try, since the service as such works."""
    last_cause: str = ""


def enqueue(connection: Connection, audience: str, message: Message, now: Moment) -> None:
    times = {"created_at": now.clock, "queued_at": now.uptime}
    connection.execute(alerts.insert(), {"audience": audience, "sent_to": {}, **times, **message._asdict()})


class Courier:
    def __init__(self, entries: Sequence[Entry]) -> None:
        self._urls = defaultdict(list)
        for audience, url in dict.fromkeys(entries):
            self._urls[audience].append(url)
        urls = list(dict.fromkeys(entry.url for entry in entries))
        self._destinations = list(map(_Destination, urls, notify.names(urls)))

    def deliver(self, database: Database, now: Moment) -> None:
        with database.read() as connection:
            waiting = select(*alerts.c["id", "audience", "queued_at", "sent_to"])
            rows = connection.execute(waiting.order_by("id")).all()
        # One whose tags no entry has now is kept, as the entry may come back.
        ledgers = {
            row.id: Ledger(self._urls[row.audience], row.sent_to, partial(_save, database, row.id))
            for row in rows
            if row.audience in self._urls
        }
        for destination in self._destinations:
            _send_waiting(database, destination, ledgers, now.uptime)
        done = {alert for alert, ledger in ledgers.items() if not ledger.waiting()}
        expired = {row.id for row in rows if now.uptime - row.queued_at > WEEK} - done
        if done or expired:
            with database.write() as connection:
                connection.execute(alerts.delete().where(alerts.c.id.in_(done | expired)))
        if expired:
            log.error("Gave up on %d alerts that a recipient has not taken for a week", len(expired))


def _save(database: Database, alert: int, kept: Kept) -> None:
    with database.write() as connection:
        connection.execute(alerts.update().where(alerts.c.id == alert), {"sent_to": kept})


def _send_waiting(database: Database, to: _Destination, ledgers: dict[int, Ledger], now: float) -> None:
    to.put_off = {alert: until for alert, until in to.put_off.items() if until > now}
    unsent = [
        alert for alert, ledger in ledgers.items() if to.url in ledger.waiting() and alert not in to.put_off
    ]
    if not unsent or (now < to.retry_at and unsent[-1] <= to.newest_tried):
        return
    to.newest_tried = max(to.newest_tried, unsent[-1])
    failures = 0
    for alert in unsent:
        # The newest is always tried, or a few that a service will never take would hold up all others.
        if failures >= _FAILURES_A_ROUND and alert != unsent[-1]:
            continue
        ledger = ledgers[alert]
        if _send(database, to, alert, ledger):
            continue
        failures += not ledger.has_reached_some(to.url)
        if ledger.doubts(to.url) == 1:
            to.put_off[alert] = now + 60
        elif ledger.doubts(to.url) or ledger.has_reached_some(to.url):
            to.put_off[alert] = now + _LONG_PAUSE
    to.pause = min(max(to.pause * 2, 1), _LONGEST_PAUSE) if failures else 0
    to.retry_at = now + to.pause


def _send(database: Database, to: _Destination, alert: int, ledger: Ledger) -> bool:
    with database.read() as connection:
        title, body = connection.execute(select(*alerts.c["title", "body"]).where(alerts.c.id == alert)).one()
    outcome = ledger.send(to.url, title, body)
    if to.url in ledger.unconfirmed():
        log.error("Gave up on an alert to %s: %s: %s", to.name, UNCONFIRMED, title)
    elif outcome:
        log.info("Sent an alert to %s: %s", to.name, title)
    elif outcome.cause != to.last_cause:
        log.warning("Cannot send an alert to %s, and will try again: %s.", to.name, outcome.cause)
    to.last_cause = outcome.cause
    return bool(outcome)
