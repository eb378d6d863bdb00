"""Sending a query's file."""

import asyncio
import json
import re
import unicodedata
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from urllib.parse import quote

from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from protocol.text import shorten
from server_stub.queries.formats import FORMATS
from server_stub.queries.output import Output
from server_stub.web.responses import cache_headers, is_cached

# However many ask at once, they take two connections, and none of the threads that reports need.
_WORKERS = ThreadPoolExecutor(2, "output")

Done = TypeVar("Done")


async def in_turn(work: Callable[[], Done]) -> Done:
    return await asyncio.wrap_future(_WORKERS.submit(work))


def download(request: Request, output: Output) -> Response:
    """Closes the output once it is sent."""
    packed = _accepts_gzip(request)
    headers = {**cache_headers(output.digest + "-gzip" * packed), "Vary": "Accept-Encoding"}
    if is_cached(request, headers):
        output.packed.close()
        return Response(None, 304, headers)
    headers |= {
        "Content-Disposition": _attachment(output.name),
        "Content-Length": str(output.packed.seek(0, 2) if packed else output.size),
        "X-Content-Type-Options": "nosniff",
        **({"Content-Encoding": "gzip"} if packed else {}),
    }

    if output.format == "hosts" and output.warnings:  # the file itself has no place for them
        headers["Update-Receiver-Warnings"] = json.dumps(shorten(" ".join(output.warnings), 500))

    def body() -> Iterator[bytes]:
        with output.packed:
            yield from output.pieces(packed=packed)

    return StreamingResponse(body(), 200, headers, FORMATS[output.format].media_type)


def _attachment(name: str) -> str:
    """Browsers read the second name, and curl only the first."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[^\w.-]", "", plain).lstrip("-.")
    return f'attachment; filename="{plain}"' + f"; filename*=UTF-8''{quote(name)}" * (plain != name)


def _accepts_gzip(request: Request) -> bool:
    offers = (offer.partition(";") for offer in request.headers.get("accept-encoding", "").lower().split(","))
    weights = {coding.strip(): weight.strip() for coding, _, weight in offers}
    return not re.fullmatch(r"q=0\.?0*", weights.get("gzip", weights.get("*", "q=0")))
