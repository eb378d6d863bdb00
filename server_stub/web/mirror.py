"""How a route reaches the fleet's totals."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request

from server_stub.background import every
from server_stub.fleet.overview.mirror import Mirror
from server_stub.web.receiver import Receiver

_EVERY_SECONDS = 10


@asynccontextmanager
async def following(app: FastAPI) -> AsyncIterator[None]:
    """A lifespan. It catches up while nobody looks, so that a request has only seconds of change to read."""

    def catch_up(_: Receiver) -> None:
        with app.state.mirror.overview(thorough=True) as overview:
            overview.packages.ranked()

    async with every(_EVERY_SECONDS, catch_up)(app):
        yield


async def _mirror(request: Request) -> Mirror:
    mirror: Mirror = request.app.state.mirror
    return mirror


ThisMirror = Annotated[Mirror, Depends(_mirror)]
