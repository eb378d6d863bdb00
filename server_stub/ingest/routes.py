"""`POST /api/v1/report`."""

from fastapi import APIRouter, Request, Response

from protocol import REPORT_PATH, Receipt
from server_stub.ingest.intake import Intake
from server_stub.web.errors import error_responses
from server_stub.web.responses import json_response

# FastAPI would read a declared body before it checks the token, so the route declares none.
_REQUEST = {
    "security": [{"HTTPBearer": []}],
    "parameters": [
        {
            "name": "Idempotency-Key",
            "in": "header",
            "description": "A repeat with the same key, for the same machine, gets the first answer again.",
            "schema": {"type": "string"},
        }
    ],
    "requestBody": {
        "required": True,
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Report"}}},
    },
}


def report_router(intake: Intake) -> APIRouter:
    router = APIRouter(tags=["reports"])

    @router.post(
        REPORT_PATH,
        status_code=201,
        response_model=Receipt,
        responses=error_responses(400, 401, 403, 408, 413, 415, 422, 429, 503),
        openapi_extra=_REQUEST,
    )
    async def post_report(request: Request) -> Response:
        """Store a machine's report. The first one for a hostname creates the machine."""
        return json_response(await intake.take(request), 201)

    return router
