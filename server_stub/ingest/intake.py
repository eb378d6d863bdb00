"""What happens to a posted report, in order: token, limits, body, commit."""

import asyncio
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

from fastapi import HTTPException, Request

from protocol import Receipt
from server_stub.findings.job import Matching
from server_stub.fleet.machines import hostname_key
from server_stub.fleet.reports import room_for
from server_stub.fleet.tokens import Token, authorize, hash_secret, token_with
from server_stub.ingest.body import LARGE, Body, busy, pieces_of
from server_stub.ingest.limits import OverLimit, TokenLimits, check_bytes
from server_stub.ingest.parsing import leading_hostname, parse_report
from server_stub.ingest.ratelimit import RateLimit, TooOften
from server_stub.ingest.submission import Submission
from server_stub.ingest.writer import Writer
from server_stub.problems import DatabaseAway
from server_stub.receiver import Receiver
from server_stub.web.auth import bearer_secret

_ALONE = 256 * 1024
_QUEUE_SECONDS = 20
ANSWER_SECONDS = 25  # a database may hang without an error

Answer = TypeVar("Answer")


class Intake:
    def __init__(self, receiver: Receiver, matching: Matching, rate_limit: int, limits: TokenLimits) -> None:
        self._receiver, self._matching, self._limits = receiver, matching, limits
        self._writer = Writer(receiver.database, rate_limit, limits)
        self._rate_limit = RateLimit(rate_limit)
        self._bodies: set[Body] = set()
        # Parsed, a report is over ten times its size, so only these many are in that state at once.
        self._small_lane, self._large_lane = asyncio.Semaphore(32), asyncio.Semaphore(1)
        # Threads of its own, so that slow pages cannot keep reports waiting.
        self._token_checks, self._parser = ThreadPoolExecutor(2), ThreadPoolExecutor(1)
        self._in_flight = 0

    async def take(self, request: Request) -> Receipt:
        self._in_flight += 1
        try:
            token = await self._in_time(self._token_checks.submit(self._admit, bearer_secret(request)))
            with closing(Body(self._bodies)) as body:
                async for piece in pieces_of(request):
                    if not body.size and (hostname := leading_hostname(piece)):
                        self._rate_limit.check(_sender(token, hostname), self._receiver.clock())
                    body.add(piece)
                receipt = await self._store(body, token, request.headers.get("idempotency-key"))
        except (TooOften, OverLimit) as refusal:
            raise HTTPException(429, str(refusal), {"Retry-After": str(refusal.seconds)}) from None
        finally:
            self._in_flight -= 1
        # Whoever has just patched a machine looks next, so a quiet receiver first matches what came.
        if not self._in_flight:
            await asyncio.wait([asyncio.wrap_future(self._matching.ask())], timeout=self._matching.patience)
        return receipt

    def _admit(self, secret: str) -> Token:
        with self._receiver.database.read() as connection:
            token = authorize(token_with(connection, hash_secret(secret)), "report", self._receiver.clock())
            check_bytes(connection, token.id, self._limits)
        return token

    async def _store(self, body: Body, token: Token, key: str | None) -> Receipt:
        def prepare() -> Submission:
            with room_for(body.size):
                return Submission(parse_report(body.read()), token, self._receiver.clock(), key)

        lane = self._large_lane if body.size > _ALONE else self._small_lane
        try:
            await asyncio.wait_for(lane.acquire(), _QUEUE_SECONDS)
        except asyncio.TimeoutError:
            raise busy() from None
        try:
            # A thread costs more than a usual report does, but a large one would stall every other request.
            new = await asyncio.wrap_future(self._parser.submit(prepare)) if body.size > LARGE else prepare()
            return await self._commit(new)
        finally:
            lane.release()

    async def _commit(self, new: Submission) -> Receipt:
        sender = _sender(new.token, new.hostname)
        self._rate_limit.count(sender, new.received_at)
        try:
            return await self._in_time(self._writer.store(new))
        except TooOften as refusal:
            self._rate_limit.remember(sender, refusal.refilled_at)
            raise

    async def _in_time(self, work: Future[Answer]) -> Answer:
        try:
            return await asyncio.wait_for(asyncio.wrap_future(work), ANSWER_SECONDS)
        except asyncio.TimeoutError:
            raise DatabaseAway(f"the database {self._receiver.database.name} does not answer") from None


def _sender(token: Token, hostname: str) -> Hashable:
    """With the token in it, nobody can use up the allowance of a machine that is not theirs."""
    return token.id, hostname_key(hostname)
