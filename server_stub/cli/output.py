"""Printing for a terminal or a pipe. Text from hosts stays text."""

import sys
from collections.abc import Iterable, Sequence
from datetime import datetime

from rich.cells import cell_len

from protocol.text import printable

_WIDEST_COLUMN = 50


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """One line for each row, nothing cut off, so that grep and awk work on it."""
    lines = [[printable(str(cell)) for cell in row] for row in (headings, *rows)]
    widths = [min(max(map(cell_len, column)), _WIDEST_COLUMN) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        print("  ".join(cells).rstrip())


def note(message: str) -> None:
    """Goes to stderr, so that stdout holds only what was asked for."""
    print(printable(message), file=sys.stderr)


def exact_time(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"
