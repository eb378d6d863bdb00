"""Work that a receiver does by the clock."""

import logging
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from fastapi import FastAPI
from starlette.concurrency import run_in_threadpool

from server_stub.problems import Problem
from server_stub.web.receiver import Receiver

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 10  # at shutdown, for a job that has sent something and must still record that


def every(
    seconds: float, job: Callable[[Receiver], None]
) -> Callable[[FastAPI], AbstractAsyncContextManager[None]]:
    """A router's lifespan that runs `job` on a thread of its own: at the start, and then after each pause."""

    def repeat(receiver: Receiver, stopped: threading.Event) -> None:
        while not stopped.is_set():
            try:
                job(receiver)
            except Problem as problem:
                log.warning("Background work is put off: %s", problem)
            except Exception:
                log.exception("Background work failed and will be tried again")
            stopped.wait(seconds)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        stopped = threading.Event()
        thread = threading.Thread(target=repeat, args=(app.state.receiver, stopped), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            await run_in_threadpool(thread.join, _PATIENCE_SECONDS)

    return lifespan
