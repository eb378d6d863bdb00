"""Keeping two runs out of one folder."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from checkers import Deadline


@contextmanager
def locked(folder: Path, deadline: Deadline) -> Iterator[bool]:
    """Gives whether the lock came in time. It is on the folder itself, so it works on a full disk."""
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        while not (held := _try_lock(handle)) and deadline.remaining:
            time.sleep(0.05)
        yield held
    finally:
        os.close(handle)


def _try_lock(handle: int) -> bool:
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
