"""Work that a receiver does by the clock, and that one receiver does for all on its database."""

import fcntl
import logging
import os
import threading
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from pathlib import Path

from fastapi import FastAPI
from sqlalchemy import func, select, text
from starlette.concurrency import run_in_threadpool

from server_stub.problems import Problem
from server_stub.store.database import Database
from server_stub.store.location import create_private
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


@contextmanager
def alone(database: Database, work: str) -> Iterator[bool]:
    """Gives False at once while another receiver is at the same work. The lock dies with its process."""
    if database.path:
        handle = _open_lock(database.path.resolve(), work)
        try:
            yield _try_lock(handle)
        finally:
            os.close(handle)
        return
    with database.connect() as connection:  # its transaction, and so the lock, ends with the block
        connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        yield connection.execute(
            select(func.pg_try_advisory_xact_lock(zlib.crc32(work.encode())))
        ).scalar_one()


def _open_lock(database: Path, work: str) -> int:
    lock = Path(f"{database}-{work}.lock")
    try:
        create_private(lock, owner=database)
        return os.open(lock, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError as error:
        raise Problem(f"cannot use {lock}: {error.strerror}; it must be the database owner's") from None


def _try_lock(handle: int) -> bool:
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
