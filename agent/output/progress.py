"""The line that says which checkers are still at work, on a terminal only."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from protocol.text import printable, shorten

_CLEAR = "\r\x1b[K"


@contextmanager
def progress_line() -> Iterator[Callable[[Iterable[str]], None]]:
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        yield lambda _: None
        return
    start = time.monotonic()
    width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1

    def show(names: Iterable[str]) -> None:
        line = f"Checking ({time.monotonic() - start:.0f}s): {printable(', '.join(names))}"
        print(_CLEAR + shorten(line, max(width, 1)), end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print(_CLEAR, end="", file=sys.stderr, flush=True)
