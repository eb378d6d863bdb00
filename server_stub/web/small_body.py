"""Reading a form or a JSON body that is not a report, within a size and a time."""

import asyncio

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect
from starlette.types import Message

MOST_BYTES = 64 * 1024
_PATIENCE_SECONDS = 30


async def with_small_body(request: Request) -> Request:
    """The same request, with its body already in hand."""
    if request.method in ("GET", "HEAD"):
        return request
    try:
        unread = [await asyncio.wait_for(_read(request), _PATIENCE_SECONDS)]
    except asyncio.TimeoutError:
        raise HTTPException(408, "The body took too long to arrive.") from None
    except ClientDisconnect:
        raise HTTPException(400, "The body ended early.") from None

    async def receive() -> Message:
        return {"type": "http.request", "body": unread.pop()} if unread else await request.receive()

    return Request(request.scope, receive)


async def _read(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MOST_BYTES:
            raise HTTPException(413, f"This body may be at most {MOST_BYTES // 1024} KiB.")
    return bytes(body)
