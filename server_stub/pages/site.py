"""Joining the dashboard to the application."""

from fastapi import APIRouter, FastAPI, Request, Response

from server_stub.fleet.totals.cache import TotalsCache
from server_stub.pages import admin, assets, fleet, login, machine, updates
from server_stub.pages.rendering import error_page
from server_stub.web.errors import answer_in_json
from server_stub.web.totals import following


def add_pages(app: FastAPI) -> None:
    app.state.totals = TotalsCache(app.state.receiver.database, app.state.receiver.clock)
    app.include_router(APIRouter(lifespan=following))
    app.include_router(login.open_router)
    for pages in fleet, machine, updates, admin, login, assets:
        app.include_router(pages.router)
    for status in 404, 405, 500:
        app.add_exception_handler(status, _answer_as_asked)


async def _answer_as_asked(request: Request, error: Exception) -> Response:
    if "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/api/"):
        return error_page(request, error)
    return await answer_in_json(request, error)
