"""Getting a report, and the backlog before it, from the outbox to the receiver."""

import hashlib
import logging
import os
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path

from tenacity import RetryCallState, Retrying, retry_if_exception_type, wait_random_exponential

from agent.delivery.client import Client, NotDelivered, Refused, Transient
from agent.delivery.outbox import Item, Outbox
from agent.host.lock import locked
from agent.host.state import recall, remember
from checkers import Deadline
from protocol import Receipt, Report
from protocol.text import plural

log = logging.getLogger(__name__)

_OTHER_RUN = timedelta(seconds=60)  # how long to wait for one, beyond its retries
_MAY_BE_THE_REPORT = 500  # while 502, 503 and 504 say that the receiver is away
_SHORTEST_PAUSE = 0.1
_backoff = wait_random_exponential(multiplier=0.5, max=15)


class Sender:
    def __init__(self, client: Client, state: Path, retry_for: timedelta, within: timedelta | None) -> None:
        """With `within`, each report gets one try, and what that time leaves unsent stays in the outbox."""
        self._client = client
        self._outbox = Outbox(state)
        self._retry_for = timedelta(0) if within else retry_for
        self._within = within

    def enqueue(self, report: Report) -> Item:
        """Each report names the one before it, by which a receiver tells two machines under one name."""
        chain = hashlib.sha256(f"{self._client.url} {report.hostname.lower()}".encode()).hexdigest()[:12]
        ids = {"run_id": os.urandom(8).hex(), "previous_run_id": recall(f"sent-{chain}").get("run_id")}
        item = self._outbox.add(report.model_copy(update=ids).model_dump(mode="json", exclude_none=True))
        if item.path:
            remember(f"sent-{chain}", {"run_id": item.report["run_id"]})
        return item

    def deliver(self, fresh: Item) -> bool:
        """Send the backlog oldest first and `fresh` last. Whether `fresh` was taken, and none refused."""
        folder, end = self._outbox.folder, Deadline(self._within) if self._within else None
        if not os.access(folder, os.R_OK | os.X_OK):
            return self._send_all([fresh], fresh, end)
        with locked(folder, end or Deadline(self._retry_for + _OTHER_RUN)) as held:
            if not held:
                log.error("Another run is still sending from %s. The next run sends this report.", folder)
                return False
            self._outbox.trim()
            return self._send_all(self._up_to(fresh), fresh, end)

    def _up_to(self, fresh: Item) -> Iterator[Item]:
        """The last report that a receiver stores is the current one, so nothing older may follow `fresh`."""
        waiting = self._outbox.waiting()
        if fresh.path:
            if fresh.path not in waiting:
                log.info("Another run has sent this report.")
                return
            waiting = waiting[: waiting.index(fresh.path)]
        yield from filter(None, map(self._outbox.read, waiting))
        yield fresh

    def _send_all(self, items: Iterable[Item], fresh: Item, end: Deadline | None) -> bool:
        deadline = Deadline(self._retry_for)
        for_backlog = deadline.part(0.25)
        taken, all_taken = 0, True
        for item in items:
            try:
                if end and not end.remaining:
                    raise NotDelivered("No time was left for sending.")
                receipt = self._send(item, deadline, deadline if item is fresh else for_backlog, end)
            except NotDelivered as failure:
                if failure.status == _MAY_BE_THE_REPORT and item is not fresh:
                    log.warning("%s It waits in %s for the next run.", failure, item.path)
                    continue
                # A former hostname that another token owns must not hold up the reports under the new one.
                renamed = failure.status == 403 and item.report.get("hostname") != fresh.report["hostname"]
                if not (isinstance(failure, Refused) or renamed):
                    log.error("Not delivered: %s %s", failure, self._what_is_kept(fresh))
                    return False
                self._set_aside(item, failure)
                all_taken = False
                continue
            self._outbox.remove(item)
            if item is fresh:
                backlog = f", after {plural(taken, 'earlier report')}" if taken else ""
                log.info("Sent report %d to %s%s.", receipt.report_id, self._client.host, backlog)
            taken += 1
        return all_taken

    def _send(self, item: Item, deadline: Deadline, on_500: Deadline, end: Deadline | None) -> Receipt:
        def left(state: RetryCallState) -> float:
            status = getattr(state.outcome.exception() if state.outcome else None, "status", None)
            return (on_500 if status == _MAY_BE_THE_REPORT else deadline).remaining

        def pause(state: RetryCallState) -> float:
            failure = state.outcome.exception() if state.outcome else None
            least = max(failure.wait if isinstance(failure, Transient) else 0, _SHORTEST_PAUSE)
            # Cut short, so that the last attempt comes at the end of `retry_for` and not well before it.
            return max(least, min(least + _backoff(state), left(state) - _SHORTEST_PAUSE))

        def tell(state: RetryCallState) -> None:
            if state.attempt_number == 1 and state.outcome:
                log.warning("%s Retrying for up to %.0fs.", state.outcome.exception(), left(state))

        retrying = Retrying(
            retry=retry_if_exception_type(Transient),
            wait=pause,
            stop=lambda state: state.upcoming_sleep >= left(state),
            before_sleep=tell,
            reraise=True,
        )
        return retrying(self._client.send, item.report, item.key, end)

    def _set_aside(self, item: Item, failure: NotDelivered) -> None:
        if self._outbox.note_refusal(item, str(failure)):
            fate = f"It is set aside in {self._outbox.folder}, and a later run tries it again."
        elif item.path:
            fate = f"It stays in {self._outbox.set_aside} and is not tried again."
        else:
            fate = "It could not be kept."
        log.error("The report of %s was refused: %s %s", item.report.get("timestamp"), failure, fate)

    def _what_is_kept(self, fresh: Item) -> str:
        if not fresh.path:
            return "This report could not be kept."
        return (
            f"Kept {plural(len(self._outbox.waiting()), 'report')} in {self._outbox.folder} for the next run."
        )
