"""A feed's file, whether plain or compressed, read in little memory and only up to a limit."""

import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from server_stub.ecosystems.base import MB

_PIECE = 16_384
LARGEST_RECORD = 5 * MB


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
    def open(self) -> Iterator[io.BufferedReader]:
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

    def members(self) -> Iterator[tuple[str, bytes | Refused]]:
        """A zip's JSON files, each with its content or with why it has none."""
        try:
            archive = zipfile.ZipFile(self._path)
        except zipfile.BadZipFile:
            raise EOFError from None
        with archive:
            if sum(member.file_size for member in archive.infolist()) > self._limit:
                raise too_large(self._limit)
            for member in archive.infolist():
                if member.filename.endswith(".json") and not Path(member.filename).name.startswith("."):
                    yield member.filename, _content(archive, member)


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes | Refused:
    if member.file_size > LARGEST_RECORD:
        return Refused(f"it is over the limit of {LARGEST_RECORD // MB} MB for a record")
    try:
        with archive.open(member) as content:
            return content.read(LARGEST_RECORD)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        return Refused("it is damaged, or compressed in an unusual way")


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
