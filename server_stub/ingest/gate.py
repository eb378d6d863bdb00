"""Checking a sender's token before its body is read. The commit checks it again."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

from server_stub.fleet.tokens import Token, authorize, hash_secret
from server_stub.problems import DatabaseAway
from server_stub.web.auth import check_secret
from server_stub.web.receiver import Receiver

_REMEMBER_SECONDS = 1
_ANSWER_SECONDS = 15


class Gate:
    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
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
        asked = asyncio.wrap_future(self._threads.submit(check_secret, self._receiver, secret, "report"))
        try:
            token = await asyncio.wait_for(asked, _ANSWER_SECONDS)
        except asyncio.TimeoutError:
            raise DatabaseAway(f"the database {self._receiver.database.name} does not answer") from None
        self._recent[token.secret_hash] = token, time.monotonic() + _REMEMBER_SECONDS
        return token
