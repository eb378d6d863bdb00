"""What happens to a posted report, in order: token, limits, body, commit."""

import asyncio
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import HTTPException, Request

from protocol import Receipt
from server_stub.fleet.machines import hostname_key
from server_stub.fleet.reports import room_for
from server_stub.fleet.tokens import Token, authorize, hash_secret
from server_stub.ingest.body import LARGE, Body, Spool, busy, pieces_of
from server_stub.ingest.limits import OverLimit, TokenLimits, bytes_of, too_many_bytes
from server_stub.ingest.parsing import leading_hostname, parse_report
from server_stub.ingest.ratelimit import RateLimit, TooOften
from server_stub.ingest.submission import Submission
from server_stub.ingest.writer import Writer
from server_stub.problems import DatabaseAway, Invalid
from server_stub.web.auth import bearer_secret, check_secret
from server_stub.web.receiver import Receiver

_QUEUE_SECONDS = 20
_REMEMBER_SECONDS = 1
_ANSWER_SECONDS = 15
_ESTIMATE_SECONDS = 10  # other receivers store reports too
_MOST_GROWTH = 5  # stored bytes for each byte of a report

Answer = TypeVar("Answer")


class Intake:
    def __init__(
        self, receiver: Receiver, writer: Writer, rate_limit: RateLimit, limits: TokenLimits
    ) -> None:
        self._clock = receiver.clock
        self._gate = Gate(receiver, limits)
        self._writer = writer
        self._rate_limit = rate_limit
        self._spool = Spool()
        # Parsed, a report is over ten times its size, so only these many are in that state at once.
        self._small_lane = asyncio.Semaphore(32)
        self._large_lane = asyncio.Semaphore(1)
        self._parser = ThreadPoolExecutor(1)  # always the same: each thread keeps the memory that it frees

    async def take(self, request: Request) -> Receipt:
        secret = bearer_secret(request)
        token = await self._gate.admit(secret)
        try:
            await self._gate.take_room(token, 0)
            with self._spool.new_body() as body:
                await self._read(request, token, body)
                return await self._store(body, token, request.headers.get("idempotency-key"))
        except (TooOften, OverLimit) as refusal:
            raise HTTPException(429, str(refusal), {"Retry-After": str(refusal.seconds)}) from None
        except (HTTPException, Invalid) as refusal:
            if isinstance(refusal, Invalid) or refusal.status_code < 500:
                await self._gate.look_up(secret)  # a token revoked a moment ago gets 401, whatever it sent
            raise

    async def _read(self, request: Request, token: Token, body: Body) -> None:
        async for piece in pieces_of(request):
            if not body.size and (hostname := leading_hostname(piece)):
                self._rate_limit.check(_sender(token, hostname), self._clock())
            body.add(piece)

    async def _store(self, body: Body, token: Token, key: str | None) -> Receipt:
        def prepare() -> Submission:
            with room_for(body.size):
                return Submission(parse_report(body.read()), token, self._clock(), key)

        large = body.size > LARGE
        lane = self._large_lane if large else self._small_lane
        await _enter(lane)
        try:
            await self._gate.take_room(token, body.size)
            # A thread costs more than a usual report does, but a large one would stall every other request.
            submission = await asyncio.wrap_future(self._parser.submit(prepare)) if large else prepare()
            return await self._commit(submission)
        finally:
            lane.release()

    async def _commit(self, submission: Submission) -> Receipt:
        sender = _sender(submission.token, submission.hostname)
        self._rate_limit.count(sender, submission.received_at)
        try:
            return await self._writer.store(submission)
        except TooOften as refusal:
            self._rate_limit.remember(sender, refusal.refilled_at)
            raise


def _sender(token: Token, hostname: str) -> Hashable:
    """With the token in it, nobody can use up the allowance of a machine that is not theirs."""
    return token.id, hostname_key(hostname)


async def _enter(lane: asyncio.Semaphore) -> None:
    try:
        await (asyncio.wait_for(lane.acquire(), _QUEUE_SECONDS) if lane.locked() else lane.acquire())
    except asyncio.TimeoutError:
        raise busy() from None


class Gate:
    def __init__(self, receiver: Receiver, limits: TokenLimits) -> None:
        self._receiver = receiver
        self._limits = limits
        self._stored: dict[int, tuple[int, float]] = {}
        self._recent: dict[bytes, tuple[Token, float]] = {}
        # Threads of its own, so that slow pages cannot keep reports waiting.
        self._threads = ThreadPoolExecutor(2)

    async def admit(self, secret: str) -> Token:
        """Spares a busy receiver a query for each report."""
        token, until = self._recent.get(hash_secret(secret), (None, 0.0))
        if time.monotonic() < until:
            return authorize(token, "report", self._receiver.clock())
        return await self.look_up(secret)

    async def look_up(self, secret: str) -> Token:
        self._recent.pop(hash_secret(secret), None)
        token = await self._ask(lambda: check_secret(self._receiver, secret, "report"))
        self._recent[token.secret_hash] = token, time.monotonic() + _REMEMBER_SECONDS
        return token

    async def take_room(self, token: Token, body_size: int) -> None:
        """Raises OverLimit. It asks the database only when its estimate is old or reaches the limit."""
        stored, until = self._stored.get(token.id, (0, 0.0))
        if time.monotonic() >= until or stored >= self._limits.bytes:
            stored = await self._ask(lambda: bytes_of(self._receiver.database, token.id))
            until = time.monotonic() + _ESTIMATE_SECONDS
        self._stored[token.id] = stored + _MOST_GROWTH * body_size, until
        if stored >= self._limits.bytes:
            raise too_many_bytes(self._limits)

    async def _ask(self, question: Callable[[], Answer]) -> Answer:
        try:
            return await asyncio.wait_for(
                asyncio.wrap_future(self._threads.submit(question)), _ANSWER_SECONDS
            )
        except asyncio.TimeoutError:
            raise DatabaseAway(f"the database {self._receiver.database.name} does not answer") from None
