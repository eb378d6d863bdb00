"""Joining the dashboard to the application."""

from fastapi import FastAPI, Request, Response

from server_stub.fleet.trend import RecentDays
from server_stub.web.errors import answer_in_json
from server_stub.web.pages import (
    admin,
    assets,
    badges,
    exceptions,
    export_form,
    exports,
    flaw,
    fleet,
    login,
    machine,
    package,
    reports,
    updates,
)
from server_stub.web.pages.rendering import error_page


def add_pages(app: FastAPI) -> None:
    app.state.recent_days = RecentDays()
    app.include_router(login.open_router)
    for pages in (
        *(fleet, machine, flaw, package, updates),
        *(reports, export_form, exports, badges, exceptions, admin, login, assets),
    ):
        app.include_router(pages.router)
    for status in 404, 405, 500:
        app.add_exception_handler(status, _answer_as_asked)


async def _answer_as_asked(request: Request, error: Exception) -> Response:
    if "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/api/"):
        return error_page(request, error)
    return await answer_in_json(request, error)
