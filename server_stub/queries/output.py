"""A result as a file. It is finished before it is sent, so that a slow reader holds no connection."""

import asyncio
import gzip
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from tempfile import TemporaryFile
from typing import IO, TypeVar

from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from server_stub.queries.formats import FORMATS
from server_stub.queries.run import Run
from server_stub.web.receiver import Receiver
from server_stub.web.responses import cache_headers, is_cached

PIECE = 64 * 1024

# However many ask at once, they take two connections, and none of the threads that reports need.
_WORKERS = ThreadPoolExecutor(2, "output")

Done = TypeVar("Done")


@dataclass(frozen=True)
class Output:
    packed: IO[bytes]  # gzip, in a file without a name
    name: str
    format: str
    size: int  # unpacked
    digest: str
    warnings: Sequence[str]

    def pieces(self, *, packed: bool) -> Iterator[bytes]:
        self.packed.seek(0)
        source = self.packed if packed else gzip.GzipFile(fileobj=self.packed, mode="rb")
        return iter(lambda: source.read(PIECE), b"")


async def in_turn(work: Callable[[], Done]) -> Done:
    return await asyncio.wrap_future(_WORKERS.submit(work))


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
        raise HTTPException(503, message) from error


def render(receiver: Receiver, run: Run, format: str, title: str) -> Output:
    now, size, digest = receiver.clock(), 0, hashlib.sha256()
    with (
        scratch_file() as file,
        gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packer,
        receiver.database.read() as connection,
    ):
        result = run.result(connection, now)
        for piece in map(str.encode, FORMATS[format].write(result)):
            size += packer.write(piece)
            digest.update(piece)
    return Output(file, file_name(title, now, format), format, size, digest.hexdigest()[:32], result.warnings)


def file_name(title: str, made_at: datetime, format: str) -> str:
    """Safe in a header, a mail and any file system."""
    stem = "-".join(re.findall(r"\w+", title, re.ASCII)) or "export"
    return f"{stem}-{made_at:%Y%m%dT%H%MZ}.{format}"


def download(request: Request, output: Output) -> Response:
    """Closes the output once it is sent."""
    packed = _accepts_gzip(request)
    headers = {**cache_headers(output.digest + "-gzip" * packed), "Vary": "Accept-Encoding"}
    if is_cached(request, headers):
        output.packed.close()
        return Response(None, 304, headers)
    headers |= {
        "Content-Disposition": f'attachment; filename="{output.name}"',
        "Content-Length": str(output.packed.seek(0, 2) if packed else output.size),
        "X-Content-Type-Options": "nosniff",
        **({"Content-Encoding": "gzip"} if packed else {}),
    }

    def body() -> Iterator[bytes]:
        with output.packed:
            yield from output.pieces(packed=packed)

    return StreamingResponse(body(), 200, headers, FORMATS[output.format].media_type)


def _accepts_gzip(request: Request) -> bool:
    offers = (offer.partition(";") for offer in request.headers.get("accept-encoding", "").lower().split(","))
    weights = {coding.strip(): weight.strip() for coding, _, weight in offers}
    return not re.fullmatch(r"q=0\.?0*", weights.get("gzip", weights.get("*", "q=0")))
