"""Committing waiting reports together: those that arrive during one commit share the next."""

from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue

from protocol import Receipt
from server_stub.fleet.reports import room_for
from server_stub.ingest.limits import DEFAULT_LIMITS, TokenLimits
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.problems import DatabaseAway
from server_stub.store.database import Database


class Writer:
    def __init__(self, database: Database, rate_limit: int = 0, limits: TokenLimits = DEFAULT_LIMITS) -> None:
        self._database, self._rate_limit, self._limits = database, rate_limit, limits
        self._waiting: SimpleQueue[tuple[Submission, Future[Receipt]]] = SimpleQueue()
        self._thread = ThreadPoolExecutor(1, "writer")

    def store(self, submission: Submission) -> Future[Receipt]:
        """Done once the report is on disk."""
        answer: Future[Receipt] = Future()
        self._waiting.put((submission, answer))
        self._thread.submit(self._answer_waiting)
        return answer

    def _answer_waiting(self) -> None:
        waiting = (self._waiting.get() for _ in range(self._waiting.qsize()))
        if batch := {
            submission: answer for submission, answer in waiting if answer.set_running_or_notify_cancel()
        }:
            for answer, outcome in zip(batch.values(), self._commit(list(batch)), strict=True):
                if isinstance(outcome, Exception):
                    answer.set_exception(outcome)
                else:
                    answer.set_result(outcome)

    def _commit(self, batch: list[Submission]) -> list[Receipt | Exception]:
        try:
            with room_for(max(len(one.body) for one in batch)), self._database.write() as connection:
                return [*store_batch(connection, batch, self._rate_limit, self._limits)]
        except DatabaseAway as error:
            return [DatabaseAway(str(error)) for _ in batch]
        except Exception as error:
            if len(batch) == 1:
                return [error]
            # One report that cannot be stored must not fail those that happened to wait with it.
            return [self._commit([submission])[0] for submission in batch]
