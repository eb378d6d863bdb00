"""Reading a report's bytes within the size limit. Those of a large one wait on disk, not in memory."""

import asyncio
import logging
import zlib
from collections.abc import AsyncIterator
from contextlib import suppress
from tempfile import SpooledTemporaryFile

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect

from protocol import MAX_BODY_BYTES

log = logging.getLogger(__name__)

LARGE = 64 * 1024
_MOST_IN_FLIGHT = 128 * 1024 * 1024


def busy() -> HTTPException:
    return HTTPException(503, "The receiver is too busy. Try again shortly.", {"Retry-After": "5"})


class Body:
    def __init__(self, in_flight: set["Body"]) -> None:
        """It is among those `in_flight` until it is closed, and their sum is capped."""
        self.size = 0
        self._in_flight = in_flight
        self._file = SpooledTemporaryFile(LARGE)  # noqa: SIM115
        in_flight.add(self)

    def add(self, piece: bytes) -> None:
        self.size += len(piece)
        _check_size(self.size)
        if self.size > LARGE and sum(body.size for body in self._in_flight) > _MOST_IN_FLIGHT:
            raise busy()
        try:
            self._file.write(piece)
            self._file.flush()
        except OSError as error:
            log.error("cannot hold a large report in a temporary file: %s; free space or set TMPDIR", error)
            raise busy() from None

    def read(self) -> bytes:
        self._file.seek(0)
        return self._file.read()

    def close(self) -> None:
        self._in_flight.remove(self)
        with suppress(OSError):  # on a full disk, closing tries the failed write again
            self._file.close()


def pieces_of(request: Request) -> AsyncIterator[bytes]:
    """The body as it arrives, unpacked."""
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise HTTPException(415, "Send the body plain or with Content-Encoding: gzip.")
    _check_size(int(request.headers.get("content-length", "0").lstrip("0") or 0))
    return _gunzip(_as_sent(request)) if encoding == "gzip" else _as_sent(request)


def _check_size(size: int) -> None:
    if size > MAX_BODY_BYTES:
        raise HTTPException(413, f"A report may be at most {MAX_BODY_BYTES // 2**20} MiB.")


async def _as_sent(request: Request) -> AsyncIterator[bytes]:
    try:
        async for piece in request.stream():
            if piece:
                yield piece
    except ClientDisconnect:
        raise HTTPException(400, "The body ended early.") from None


async def _gunzip(pieces: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    stream, size = zlib.decompressobj(16 + zlib.MAX_WBITS), 0
    try:
        async for packed in pieces:
            _check_size(size := size + len(packed))
            while not stream.eof and (piece := stream.decompress(packed, LARGE)):
                yield piece
                packed = stream.unconsumed_tail
                await asyncio.sleep(0)  # a few bytes can unpack to megabytes
    except zlib.error:
        raise HTTPException(400, "The body is not valid gzip.") from None
    if not stream.eof:
        raise HTTPException(400, "The gzip body ended early.")
