"""The work that a receiver with UPDATE_RECEIVER_NOTIFY does by the clock."""

from collections.abc import Sequence
from datetime import timedelta

from server_stub.alerts.audience import read_entry
from server_stub.alerts.digest import Digest, queue_digest
from server_stub.alerts.queue import Courier
from server_stub.alerts.watch import Watch
from server_stub.receiver import Receiver
from server_stub.store.locks import alone


class Alerting:
    def __init__(
        self,
        urls: Sequence[str],
        window: timedelta,
        digest: Digest | None,
        base_url: str,
        *,
        quiet: bool = False,
    ) -> None:
        """Each of `urls` may start with tags."""
        entries = list(map(read_entry, urls))
        self._audiences = list(dict.fromkeys(entry.audience for entry in entries))
        self._watch = Watch(self._audiences, window, base_url, quiet=quiet)
        self._courier = Courier(entries)
        self._digest = digest
        self._digest_due = ""
        self._base_url = base_url
        self.pause = min(max(window.total_seconds() / 4, 0.25), 5)

    def tick(self, receiver: Receiver) -> None:
        with alone(receiver.database, "alerts") as mine:
            if mine:
                now = self._watch.look(receiver.database, receiver.clock())
                # Only when this receiver's own due time moves, or two whose clocks differ would take turns.
                if self._digest and (due := self._digest.last_due(now.clock)) != self._digest_due:
                    queue_digest(receiver.database, self._digest, self._audiences, self._base_url, now)
                    self._digest_due = due
                self._courier.deliver(receiver.database, now)
