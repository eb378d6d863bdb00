"""Work that a receiver does by the clock."""

import logging
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from fastapi import APIRouter, FastAPI
from starlette.concurrency import run_in_threadpool

from server_stub.problems import Problem
from server_stub.receiver import Receiver

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 10  # at shutdown, for a job that has sent something and must still record that


def every(seconds: float, job: Callable[[Receiver], None]) -> APIRouter:
    """Included in the application, it runs `job` on its own thread: at the start, and after each pause."""

    def repeat(receiver: Receiver) -> None:
        while not receiver.stopping.is_set():
            try:
                job(receiver)
            except Problem as problem:
                log.warning("Background work is put off: %s", problem)
            except Exception:
                log.exception("Background work failed and will be tried again")
            receiver.stopping.wait(seconds)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        receiver = app.state.receiver
        receiver.stopping.clear()
        thread = threading.Thread(target=repeat, args=[receiver], daemon=True)
        thread.start()
        try:
            yield
        finally:
            receiver.stopping.set()
            await run_in_threadpool(thread.join, _PATIENCE_SECONDS)

    return APIRouter(lifespan=lifespan)
