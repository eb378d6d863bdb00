"""The web application: its routes, and the work that it always does by the clock."""

from typing import Any

from fastapi import FastAPI

from protocol import Report
from protocol.version import __version__
from server_stub.exports.schedule import EVERY_SECONDS, run_due
from server_stub.findings.job import Matching
from server_stub.ingest.intake import Intake
from server_stub.ingest.limits import DEFAULT_LIMITS, TokenLimits
from server_stub.ingest.ratelimit import PER_MINUTE
from server_stub.ingest.routes import report_router
from server_stub.receiver import Receiver
from server_stub.web import badge
from server_stub.web.api import (
    admin,
    badges,
    exceptions,
    exports,
    health,
    machines,
    metrics,
    queries,
    reports,
    updates,
)
from server_stub.web.background import every
from server_stub.web.bodylimit import BodyLimit
from server_stub.web.errors import add_error_handlers
from server_stub.web.head import HeadAsGet
from server_stub.web.pages.site import add_pages


def create_app(
    receiver: Receiver, *, rate_limit: int = PER_MINUTE, limits: TokenLimits = DEFAULT_LIMITS
) -> FastAPI:
    app = _App(
        title="update-receiver", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False
    )
    app.state.receiver = receiver
    add_error_handlers(app)
    app.add_middleware(BodyLimit)
    app.add_middleware(HeadAsGet)
    matching = Matching(receiver)
    intake = Intake(receiver, matching, rate_limit, limits)
    app.include_router(report_router(intake))  # routes are tried in order
    for routes in (
        health,
        machines,
        reports,
        updates,
        admin,
        metrics,
        queries,
        exports,
        badges,
        exceptions,
        badge,
    ):
        app.include_router(routes.router)
    app.include_router(every(1, matching.tick))
    app.include_router(every(EVERY_SECONDS, run_due))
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
