"""Committing waiting reports together: those that arrive during one commit share the next."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

from protocol import Receipt
from server_stub.fleet.reports import room_for
from server_stub.ingest.batch import store_batch
from server_stub.ingest.limits import DEFAULT_LIMITS, TokenLimits
from server_stub.ingest.submission import Submission
from server_stub.problems import DatabaseAway
from server_stub.store.database import Database

_ANSWER_SECONDS = 25  # a database may hang without an error
_TURNS_TO_ARRIVE = 4  # of the event loop, from a request's bytes to its report's place in the queue

Answer = asyncio.Future[Receipt | Exception]


class Writer:
    def __init__(self, database: Database, rate_limit: int = 0, limits: TokenLimits = DEFAULT_LIMITS) -> None:
        self._database = database
        self._rate_limit = rate_limit
        self._limits = limits
        self._waiting: dict[Submission, Answer] = {}
        self._thread = ThreadPoolExecutor(1)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._arrived = asyncio.Event()
        task = asyncio.create_task(self._work())
        try:
            yield
        finally:
            task.cancel()

    async def store(self, submission: Submission) -> Receipt:
        """Returns once the report is on disk."""
        loop = asyncio.get_running_loop()
        answer: Answer = loop.create_future()
        self._waiting[submission] = answer
        self._arrived.set()
        timer = loop.call_later(_ANSWER_SECONDS, self._give_up, answer)
        try:
            outcome = await answer
        finally:
            timer.cancel()
            self._waiting.pop(submission, None)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _give_up(self, answer: Answer) -> None:
        if not answer.done():
            answer.set_result(DatabaseAway(f"the database {self._database.name} does not answer"))

    async def _work(self) -> None:
        while await self._arrived.wait():
            await self._let_others_join()
            if self._waiting:
                await self._answer_waiting()

    async def _let_others_join(self) -> None:
        """A commit costs as much as several reports, so those that are already at the door join this one.
        It never sleeps, and the intake admits only so many at once."""
        while self._arrived.is_set():
            self._arrived.clear()
            for _ in range(_TURNS_TO_ARRIVE):
                await asyncio.sleep(0)

    async def _answer_waiting(self) -> None:
        batch, self._waiting = self._waiting, {}
        outcomes = await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, list(batch))
        for answer, outcome in zip(batch.values(), outcomes, strict=True):
            if not answer.done():
                answer.set_result(outcome)

    def _commit(self, batch: list[Submission]) -> Sequence[Receipt | Exception]:
        try:
            with room_for(max(len(one.body) for one in batch)), self._database.write() as connection:
                return store_batch(connection, batch, self._rate_limit, self._limits)
        except DatabaseAway as error:
            return [DatabaseAway(str(error)) for _ in batch]
        except Exception as error:
            if len(batch) == 1:
                return [error]
            # One report that cannot be stored must not fail those that happened to wait with it.
            return [self._commit([submission])[0] for submission in batch]
