"""A result as a file. It is finished before it is sent, so that a slow reader holds no connection."""

import gzip
import hashlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from tempfile import TemporaryFile
from typing import IO, cast

from server_stub.problems import NoRoom
from server_stub.queries.formats import FORMATS
from server_stub.queries.run import Run
from server_stub.receiver import Receiver

PIECE = 64 * 1024


@dataclass(frozen=True)
class Output:
    packed: IO[bytes]  # gzip, in a file without a name
    name: str
    format: str
    size: int  # unpacked
    digest: str
    warnings: Sequence[str]
    missing_about: str | None  # what `about` would have said

    def open(self, *, packed: bool) -> IO[bytes]:
        self.packed.seek(0)
        return self.packed if packed else cast(IO[bytes], gzip.GzipFile(fileobj=self.packed, mode="rb"))

    def pieces(self, *, packed: bool) -> Iterator[bytes]:
        source = self.open(packed=packed)
        return iter(lambda: source.read(PIECE), b"")


@contextmanager
def scratch_file() -> Iterator[IO[bytes]]:
    """It stays open after the block, unless that fails."""
    try:
        file = TemporaryFile()  # noqa: SIM115
        try:
            yield file
            file.flush()
        except BaseException:
            file.close()
            raise
    except OSError as error:
        message = f"The receiver cannot write a temporary file: {error.strerror}. Make room, or set TMPDIR."
        raise NoRoom(message) from error


def render(receiver: Receiver, run: Run, format: str, title: str) -> Output:
    now = receiver.clock()
    with receiver.database.read() as connection:
        result = run.result(connection, now)
        file, size, digest = _pack(map(str.encode, FORMATS[format].write(result)))
    name = file_name(title, now, format, run.filters if title == run.query.key else ())
    return Output(
        file, name, format, size, digest, result.warnings, None if result.about else result.description
    )


def standing_alone(output: Output) -> Output:
    """For a person, a file that was made for a program. It takes the place of `output`."""
    add_about = FORMATS[output.format].add_about
    if not (output.missing_about and add_about):
        return output
    with output.packed:
        file, size, digest = _pack(add_about(output.missing_about, output.open(packed=False)))
    return replace(output, packed=file, size=size, digest=digest, missing_about=None)


def _pack(pieces: Iterable[bytes]) -> tuple[IO[bytes], int, str]:
    size, digest = 0, hashlib.sha256()
    with scratch_file() as file, gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packer:
        for piece in pieces:
            size += packer.write(piece)
            digest.update(piece)
    return file, size, digest.hexdigest()[:32]


def file_name(title: str, made_at: datetime, format: str, filters: Sequence[tuple[str, str]] = ()) -> str:
    """Safe in a mail and any file system."""
    spelled = (f"{name}_{re.sub('^-', 'not-', value)}" for name, value in filters)
    text = unicodedata.normalize("NFC", " ".join([title, *spelled]))
    # Letters, digits, and the marks that many scripts write their vowels with.
    words = "".join(
        one if one == "_" or unicodedata.category(one)[0] in "LNM" else " " for one in text
    ).split()
    stem = "-".join(words).encode()[:200].decode(errors="ignore") or "export"
    return f"{stem}-{made_at:%Y%m%dT%H%MZ}.{format}"
