"""JSON answers, written straight from rows without a second validation."""

from collections.abc import Mapping

from fastapi import Response
from pydantic_core import to_json


def json_response(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(to_json(content), status, headers, media_type="application/json")
