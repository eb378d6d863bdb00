"""The web application. A feature joins it with one line: its router, whose lifespan runs its tasks."""

from typing import Any

from fastapi import FastAPI

from protocol import Report
from protocol.version import __version__
from server_stub.api import health, machines, reports
from server_stub.ingest.ratelimit import PER_MINUTE
from server_stub.ingest.routes import report_router
from server_stub.web.errors import add_error_handlers
from server_stub.web.receiver import Receiver


def create_app(receiver: Receiver, *, rate_limit: int = PER_MINUTE) -> FastAPI:
    app = _App(
        title="update-receiver", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False
    )
    app.state.receiver = receiver
    add_error_handlers(app)
    app.include_router(report_router(receiver, rate_limit))  # first: routes are tried in order
    app.include_router(health.router)
    app.include_router(machines.router)
    app.include_router(reports.router)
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
