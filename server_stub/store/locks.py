"""Keeping work to one receiver, of all on a database."""

import fcntl
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import func, select, text

from server_stub.problems import Problem
from server_stub.store.database import Database
from server_stub.store.location import create_private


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


@contextmanager
def in_turn(database: Database, work: str) -> Iterator[None]:
    """As `alone`, but waits for the other to finish."""
    while True:
        with alone(database, work) as mine:
            if mine:
                yield
                return
        time.sleep(0.2)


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
