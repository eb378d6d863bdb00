"""Having glibc give back what a large report took. With another C library, this does nothing."""

from contextlib import suppress

from server_stub.receiver import Receiver

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def fix_thresholds() -> None:
    """Left alone, glibc raises them after one large report, and each thread then keeps megabytes.
    They stay above the 256 KiB that asyncio takes for every read."""
    _call("mallopt", _M_MMAP_THRESHOLD, 512 * 1024)
    _call("mallopt", _M_TRIM_THRESHOLD, 1024 * 1024)
    _call("mallopt", _M_ARENA_MAX, 1)  # what one thread has freed, the next can use


def trim_heap(_: Receiver) -> None:
    """By itself, glibc gives back only the heap's end."""
    _call("malloc_trim", 0)


def _call(function: str, *arguments: int) -> None:
    with suppress(ImportError, AttributeError):  # a Python without ctypes, or another C library
        from ctypes import CDLL

        getattr(CDLL(None), function)(*arguments)
