"""Ending every process that this one started, however deep and whether or not it detached."""

import contextlib
import ctypes
import os
import signal
import time
from collections.abc import Set

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_USUAL_SECONDS = 0.05  # for a killed process to be gone
_PATIENCE_SECONDS = 2  # a process that waits on a dead network mount outlives SIGKILL


def adopt_orphans() -> None:
    """From now on a descendant whose parent dies becomes our child, not init's."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def signal_when_parent_dies(number: signal.Signals) -> None:
    _prctl(_PR_SET_PDEATHSIG, number)


def children() -> set[int]:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return set()
    me = os.getpid()
    return {int(name) for name in os.listdir("/proc") if name.isdigit() and _parent_of(name) == me}


def end_children(known: Set[int] = frozenset(), spare: Set[int] = frozenset()) -> None:
    """After `adopt_orphans`, each round inherits the children of the round before.

    The `known` ones go first. Where they leave none, the host's processes need not be searched.
    """
    start = time.monotonic()
    left = known or children() - spare
    while left and time.monotonic() < start + _PATIENCE_SECONDS:
        for pid in left:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.002)
        left = {pid for pid in left if not _reaped(pid)}
        if not left or time.monotonic() > start + _USUAL_SECONDS:
            left = children() - spare


def _reaped(pid: int) -> bool:
    try:
        return os.waitpid(pid, os.WNOHANG)[0] == pid
    except ChildProcessError:
        return True


def _parent_of(pid: str) -> int | None:
    try:
        with open(f"/proc/{pid}/stat", "rb") as stat:
            return int(stat.read().rpartition(b")")[2].split()[1])
    except (OSError, IndexError):
        return None


def _prctl(option: int, value: int) -> None:
    ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
