"""A feed's file, whether plain or compressed, read in little memory and only up to a limit."""

import codecs
import gzip
import io
import lzma
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from server_stub.feeds.sources import MB

_PIECE = 16_384
LARGEST_RECORD = 5 * MB
_MEMBER, _DESCRIPTOR, _DIRECTORY, _END = b"PK\3\4", b"PK\7\10", b"PK\1\2", b"PK\5\6"
_HEADER = struct.Struct("<2xHH4xIL4xHH")


class Refused(Exception):
    """Its text says what is wrong with a feed, as in "it is empty"."""


def too_large(limit: int) -> Refused:
    return Refused(f"it is over the limit of {limit // MB:,} MB, packed or unpacked")


class FeedFile:
    def __init__(self, path: Path, limit: int) -> None:
        self._path, self._limit = path, limit
        if path.stat().st_size > limit:
            raise too_large(limit)
        if not path.is_file():
            raise Refused("it is no regular file")  # some layouts are read more than once
        with path.open("rb") as file:
            self._magic = file.read(6)
        if not self._magic:
            raise Refused("it is empty")
        self.is_zip = self._magic.startswith(b"PK")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """As UTF-8 without a byte order mark, however it was compressed or saved."""
        if self.is_zip:
            raise Refused("it is a zip file, which this feed is not")
        with ExitStack() as stack:
            stream: Any = stack.enter_context(self._path.open("rb"))
            if self._magic.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
            elif self._magic == b"\xfd7zXZ\0":
                stream = stack.enter_context(lzma.open(stream))
            start = stream.peek(3)
            if start.startswith(codecs.BOM_UTF8):
                stream.read(3)
            elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                stream = codecs.EncodedFile(stream, "utf-8", "utf-16")
            elif start.lstrip().startswith(b"<"):
                raise Refused("it is a web page, perhaps a proxy's or a sign-in form")
            yield io.BufferedReader(_Limited(stream, self._limit))

    def members(self) -> Iterator[tuple[str, bytes]]:
        """A zip's files, front to back. `zipfile` would first load the directory: 130 MB for npm's."""
        unpacked = 0
        with self._path.open("rb") as file:
            while (signature := file.read(4)) == _MEMBER:
                name, content = _member(file)
                if (unpacked := unpacked + len(content)) > self._limit:
                    raise too_large(self._limit)
                yield name, content
            file.seek(max(file.tell() - 4, self._path.stat().st_size - 66_000))
            if signature not in (_DIRECTORY, _END) or _END not in file.read():
                raise EOFError


def _member(file: IO[bytes]) -> tuple[str, bytes]:
    flags, method, checksum, size, name_length, extra_length = _HEADER.unpack(file.read(_HEADER.size))
    name, extra = file.read(name_length).decode(errors="replace"), file.read(extra_length)
    sizes_follow = flags & 8
    if method == 8:
        content = _inflate(file)
    elif method == 0 and not flags & 1:
        if size == 0xFFFFFFFF:
            (size,) = struct.unpack_from("<Q", extra, 4)
        content = file.read(min(size, LARGEST_RECORD + 1))
    else:
        raise Refused(f"{name} in it is compressed in an unusual way")
    if len(content) > LARGEST_RECORD:
        raise Refused(f"{name} in it is over the limit of {LARGEST_RECORD // MB} MB for a record")
    if sizes_follow:
        first = file.read(4)
        checksum = int.from_bytes(file.read(4) if first == _DESCRIPTOR else first, "little")
        after = file.read(12)[8:]  # two sizes, of four bytes each or of eight
        file.seek(-4 if after in (_MEMBER, _DIRECTORY) else 4, io.SEEK_CUR)
    if zlib.crc32(content) != checksum:
        raise Refused(f"{name} in it is damaged or cut short")
    return name, content


def _inflate(file: IO[bytes]) -> bytes:
    inflater, content = zlib.decompressobj(-zlib.MAX_WBITS), b""
    while not inflater.eof and len(content) <= LARGEST_RECORD:
        if not (piece := file.read(2048)):
            raise EOFError
        content += inflater.decompress(piece)
    file.seek(-len(inflater.unused_data), io.SEEK_CUR)
    return content


class _Limited(io.RawIOBase):
    def __init__(self, stream: IO[bytes], limit: int) -> None:
        self._stream, self._limit, self._count = stream, limit, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._stream.read(min(_PIECE, len(buffer) // 4 or 1))  # recoding counts characters
        self._count += len(piece)
        if self._count > self._limit:
            raise too_large(self._limit)
        buffer[: len(piece)] = piece
        return len(piece)
