"""A runtime's version from its C header, or else from the text that is compiled into its program."""

import errno
import re
import string
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from checkers import Deadline
from checkers.runtimes.products import Product
from checkers.toolkit.files import read_regular

_MAX_HEADER = 256 * 1024
_PIECE = 1024 * 1024
_MAX_PROGRAM = 1024 * _PIECE
_OVERLAP = 100


def version_in_files(
    program: Path, products: Sequence[Product], deadline: Deadline
) -> tuple[Product, str] | None:
    """Which of `products` it is, with its version. Raises OSError."""
    for product in products:
        for name in product.headers:
            with suppress(OSError):
                header = read_regular(program.parents[1] / name.format(program.name), _MAX_HEADER)
                if version := _search(product.in_header, header):
                    return product, version
    for product in products:
        if not product.in_program:
            return product, program.name.lstrip(string.ascii_letters)
        for piece in _pieces(program, deadline):
            if version := _search(product.in_program, piece):
                return product, version
    return None


def _search(pattern: str, data: bytes) -> str | None:
    match = re.search(pattern.encode(), data)
    return b".".join(match.groups()).decode() if match else None


def _pieces(program: Path, deadline: Deadline) -> Iterator[bytes]:
    for start in range(0, min(program.stat().st_size, _MAX_PROGRAM), _PIECE):
        if not deadline.remaining:
            raise OSError(errno.ETIME, "no time was left to read it")
        piece = read_regular(program, _PIECE + _OVERLAP, start)
        yield piece.rstrip(b"0123456789.")  # or a number that the piece cuts would pass for whole
