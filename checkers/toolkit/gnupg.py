"""For each home that it is given, gpg makes a folder for sockets in /run/user, and never removes it."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

from checkers.base import CheckError, Deadline
from checkers.toolkit.process import run

_TIME = timedelta(seconds=2)  # of its own, so that a program that ran out of time is cleaned up after too


@contextmanager
def no_socket_folders(homes: Callable[[], Iterable[str | Path]]) -> Iterator[None]:
    """Around a program that runs gpg. Afterwards `homes` names the agent's own that it used."""
    parent = Path(f"/run/user/{os.getuid()}/gnupg")
    was_there = os.path.exists(parent)
    try:
        yield
    finally:
        with suppress(CheckError, OSError):
            if os.access(parent, os.W_OK):
                deadline = Deadline(_TIME)
                for home in homes():
                    run(["gpgconf", "--homedir", home, "--remove-socketdir"], deadline)
                if not was_there:
                    parent.rmdir()
