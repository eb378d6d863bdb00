"""The web application. A feature joins it with one line: its router, whose lifespan runs its tasks."""

from typing import Any

from fastapi import FastAPI

from protocol import Report
from protocol.version import __version__
from server_stub.api import admin, health, machines, metrics, reports, updates
from server_stub.badge import page as badge_page
from server_stub.badge import routes as badge
from server_stub.exports import page as exports_page
from server_stub.exports import routes as exports
from server_stub.ingest.limits import DEFAULT_LIMITS, TokenLimits
from server_stub.ingest.ratelimit import PER_MINUTE
from server_stub.ingest.routes import report_router
from server_stub.pages.site import add_pages
from server_stub.queries import page as reports_page
from server_stub.queries import routes as queries
from server_stub.vulnerabilities import job as rating
from server_stub.web import head
from server_stub.web.bodylimit import BodyLimit
from server_stub.web.errors import add_error_handlers
from server_stub.web.receiver import Receiver


def create_app(
    receiver: Receiver, *, rate_limit: int = PER_MINUTE, limits: TokenLimits = DEFAULT_LIMITS
) -> FastAPI:
    app = _App(
        title="update-receiver", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False
    )
    app.state.receiver = receiver
    add_error_handlers(app)
    app.add_middleware(BodyLimit)
    app.include_router(report_router(receiver, rate_limit, limits))  # first: routes are tried in order
    api = health, machines, reports, updates, admin, metrics, queries, exports, badge
    for feature in (*api, reports_page, exports_page, badge_page, rating, head):
        app.include_router(feature.router)
    add_pages(app)
    return app


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds the report's schema, which FastAPI cannot see because its route reads the body itself."""
        document = super().openapi()
        schemas = document["components"]["schemas"]
        if "Report" not in schemas:
            report = Report.model_json_schema(ref_template="#/components/schemas/{model}")
            schemas.update(report.pop("$defs"), Report=report)
        return document
