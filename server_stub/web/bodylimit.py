"""A size limit for every body but a report's. FastAPI reads a declared body whole, before any guard."""

from fastapi import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from protocol import REPORT_PATH

_LARGEST = 64 * 1024


class BodyLimit:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"] != REPORT_PATH:
            receive = _limited(receive)
        await self._app(scope, receive, send)


def _limited(receive: Receive) -> Receive:
    size = 0

    async def counting() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > _LARGEST:
            raise HTTPException(413, f"This route takes a body of at most {_LARGEST // 1024} KiB.")
        return message

    return counting
