"""How a route reaches the fleet's totals."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request

from server_stub.fleet.totals.cache import TotalsCache
from server_stub.web.background import every

_EVERY_SECONDS = 10


@asynccontextmanager
async def following(app: FastAPI) -> AsyncIterator[None]:
    """A lifespan. It catches up while nobody looks, so that a request has only seconds of change to read."""
    async with every(_EVERY_SECONDS, lambda _: app.state.totals.catch_up())(app):
        yield


async def _totals(request: Request) -> TotalsCache:
    cache: TotalsCache = request.app.state.totals
    return cache


Totals = Annotated[TotalsCache, Depends(_totals)]
