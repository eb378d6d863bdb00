"""Reading an answer, however slowly or endlessly it comes."""

import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from itertools import chain
from typing import Any

import requests

from checkers.base import Deadline
from checkers.toolkit.http.errors import HttpError, host_of

_PIECE = 65536


@dataclass(frozen=True)
class Response:
    url: str
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def is_transient(self) -> bool:
        """Whether the status tells of trouble that may pass, and so nothing about what was asked."""
        return self.status in (408, 420, 429) or (self.status >= 500 and self.status != 501)

    def json(self) -> Any:
        try:
            return json.loads(self.body)
        except (ValueError, RecursionError):
            raise HttpError(
                f"{host_of(self.url)} answered {self.status} with something other than JSON. "
                "Check the address, and any proxy on the way."
            ) from None


def read_body(answer: requests.Response, max_bytes: int, deadline: Deadline) -> bytes:
    """The unpacked body of a streamed answer."""
    return b"".join(body_pieces(answer, max_bytes, deadline))


def body_pieces(answer: requests.Response, max_bytes: int, deadline: Deadline) -> Iterator[bytes]:
    """The unpacked body in small pieces. `max_bytes` bounds it both packed and unpacked."""
    host = host_of(answer.url)
    pieces = _bounded(
        iter(lambda: answer.raw.read1(_PIECE, decode_content=False), b""), max_bytes, deadline, host
    )
    start = next(pieces, b"")
    if len(start) < 2:
        start += next(pieces, b"")
    pieces = chain([start], pieces)
    # By its first bytes, since some servers compress without saying so.
    if start.startswith(b"\x1f\x8b"):
        return _bounded(_gunzip(pieces, host), max_bytes, deadline, host)
    return pieces


def _bounded(pieces: Iterator[bytes], max_bytes: int, deadline: Deadline, host: str) -> Iterator[bytes]:
    size = 0
    for piece in pieces:
        if (size := size + len(piece)) > max_bytes:
            raise HttpError(f"{host} sent more than {max_bytes} bytes. Check the address.")
        if not deadline.remaining:
            raise TimeoutError
        yield piece


def _gunzip(pieces: Iterator[bytes], host: str) -> Iterator[bytes]:
    damaged = HttpError(f"{host} sent a damaged answer. Try again later.")
    unpacker = zlib.decompressobj(wbits=31)
    try:
        for piece in pieces:
            while piece:
                if unpacker.eof:  # one gzip stream may follow another
                    unpacker = zlib.decompressobj(wbits=31)
                yield unpacker.decompress(piece, _PIECE)
                piece = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail
        yield unpacker.flush()
    except zlib.error:
        raise damaged from None
    if not unpacker.eof:
        raise damaged


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that a `Retry-After` header asks for; 0 without a usable one."""
    value = headers.get("Retry-After", "").strip()
    try:
        if value.isdecimal():
            return float(value)
        until = parsedate_to_datetime(value)
        until = until.replace(tzinfo=until.tzinfo or timezone.utc)
        return max((until - datetime.now(timezone.utc)).total_seconds(), 0.0)
    except (TypeError, ValueError, OverflowError):
        return 0.0
