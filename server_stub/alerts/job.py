"""The work that a receiver with UPDATE_RECEIVER_NOTIFY does by the clock."""

import logging
from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import select

from server_stub.alerts.audience import read_entry
from server_stub.alerts.digest import Digest, queue_digest
from server_stub.alerts.queue import Courier
from server_stub.alerts.watch import Watch
from server_stub.receiver import Receiver
from server_stub.store.locks import alone
from server_stub.store.tables import machine_tags

log = logging.getLogger(__name__)


class Alerting:
    def __init__(self, urls: Sequence[str], window: timedelta, digest: Digest | None, base_url: str) -> None:
        """Each of `urls` may start with tags."""
        entries = list(map(read_entry, urls))
        self._audiences = list(dict.fromkeys(entry.audience for entry in entries))
        self._watch = Watch(self._audiences, window, base_url)
        self._courier = Courier(entries)
        self._digest = digest
        self._digest_due = ""
        self._unchecked_tags = {tag for key in self._audiences if key for tag in key.split(",")}
        self._base_url = base_url
        self.pause = min(max(window.total_seconds() / 4, 0.25), 5)

    def tick(self, receiver: Receiver) -> None:
        with alone(receiver.database, "alerts") as mine:
            if mine:
                self._check_tags(receiver)
                now = self._watch.look(receiver.database, receiver.clock())
                # Only when this receiver's own due time moves, or two whose clocks differ would take turns.
                if self._digest and (due := self._digest.last_due(now.clock)) != self._digest_due:
                    queue_digest(receiver.database, self._digest, self._audiences, self._base_url, now)
                    self._digest_due = due
                self._courier.deliver(receiver.database, now)

    def _check_tags(self, receiver: Receiver) -> None:
        """Once: a team with a mistyped tag would never hear anything."""
        if tags := self._unchecked_tags:
            with receiver.database.read() as connection:
                tags -= set(
                    connection.scalars(select(machine_tags.c.tag).where(machine_tags.c.tag.in_(tags)))
                )
            while tags:
                log.warning("No machine has the tag %r of UPDATE_RECEIVER_NOTIFY yet.", tags.pop())
