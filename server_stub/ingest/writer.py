"""Committing waiting reports together: those that arrive during one commit share the next."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from protocol import Receipt
from server_stub.ingest.batch import store_batch
from server_stub.ingest.submission import Submission
from server_stub.problems import DatabaseAway
from server_stub.store.database import Database

_LARGEST_BATCH = 64


class Writer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: asyncio.Queue[tuple[Submission, asyncio.Future[Receipt | Exception]]] = asyncio.Queue()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._work())
        try:
            yield
        finally:
            task.cancel()

    async def store(self, submission: Submission) -> Receipt:
        """Returns once the report is on disk."""
        answer: asyncio.Future[Receipt | Exception] = asyncio.get_running_loop().create_future()
        self._waiting.put_nowait((submission, answer))
        outcome = await answer
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _work(self) -> None:
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < _LARGEST_BATCH and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            outcomes = await asyncio.to_thread(self._commit, [submission for submission, _ in batch])
            for (_, answer), outcome in zip(batch, outcomes, strict=True):
                if not answer.cancelled():
                    answer.set_result(outcome)

    def _commit(self, batch: list[Submission]) -> Sequence[Receipt | Exception]:
        try:
            with self._database.write() as connection:
                return store_batch(connection, batch)
        except DatabaseAway as error:
            return [DatabaseAway(str(error)) for _ in batch]
        except Exception as error:
            if len(batch) == 1:
                return [error]
            # One report that cannot be stored must not fail those that happened to wait with it.
            return [self._commit([submission])[0] for submission in batch]
