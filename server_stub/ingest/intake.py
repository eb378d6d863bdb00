"""What happens to a posted report, in order: token, body, rate limit, commit."""

import math
import time

from fastapi import HTTPException, Request
from starlette.concurrency import run_in_threadpool

from protocol import Receipt
from server_stub.fleet.tokens import Token, authorize, hash_secret
from server_stub.ingest.body import parse_report, read_body
from server_stub.ingest.ratelimit import RateLimit
from server_stub.ingest.submission import Submission
from server_stub.ingest.writer import Writer
from server_stub.problems import Invalid
from server_stub.web.auth import bearer_secret, check_secret
from server_stub.web.receiver import Receiver

_REMEMBER_SECONDS = 1
_LARGE_BODY = 128 * 1024


class Intake:
    def __init__(self, receiver: Receiver, writer: Writer, rate_limit: RateLimit) -> None:
        self._receiver = receiver
        self._writer = writer
        self._rate_limit = rate_limit
        self._recent_tokens: dict[bytes, tuple[Token, float]] = {}

    async def take(self, request: Request) -> Receipt:
        secret = bearer_secret(request)
        token = self._recent_token(secret) or await self._look_up(secret)
        try:
            submission = await self._read(request, token)
        except (HTTPException, Invalid):
            await self._look_up(secret)  # a token revoked a moment ago gets 401, whatever it sent
            raise
        # With the token in the key, nobody can use up the allowance of a machine that is not theirs.
        if wait := self._rate_limit.wait((token.id, submission.hostname_key), submission.received_at):
            seconds = str(math.ceil(wait))
            message = f"This machine reports too often. Try again in {seconds} s."
            raise HTTPException(429, message, {"Retry-After": seconds})
        return await self._writer.store(submission)

    def _recent_token(self, secret: str) -> Token | None:
        """Spares a busy receiver a query for each report. The commit checks the token again."""
        token, until = self._recent_tokens.get(hash_secret(secret), (None, 0.0))
        return authorize(token, "report", self._receiver.clock()) if time.monotonic() < until else None

    async def _look_up(self, secret: str) -> Token:
        self._recent_tokens.pop(hash_secret(secret), None)
        token = await run_in_threadpool(check_secret, self._receiver, secret, "report")
        self._recent_tokens[token.secret_hash] = token, time.monotonic() + _REMEMBER_SECONDS
        return token

    async def _read(self, request: Request, token: Token) -> Submission:
        body = await read_body(request)
        received_at = self._receiver.clock()

        def prepare() -> Submission:
            return Submission(parse_report(body), token, received_at, request.headers.get("idempotency-key"))

        # A thread costs more than a usual report does, but a large one would stall every other request.
        return await run_in_threadpool(prepare) if len(body) > _LARGE_BODY else prepare()
