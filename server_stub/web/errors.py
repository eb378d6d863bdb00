"""The one shape of every error answer."""

import logging
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from server_stub.problems import (
    Conflict,
    DatabaseAway,
    Forbidden,
    Invalid,
    NotFound,
    Problem,
    Unauthenticated,
)
from server_stub.web.responses import json_response

log = logging.getLogger(__name__)

_MOST_FAULTS = 100
_STATUS: dict[type[Exception], int] = {Forbidden: 403, NotFound: 404, Conflict: 409}


class Error(BaseModel):
    message: str
    errors: dict[str, list[str]] = Field(default_factory=dict, description="Only where fields are at fault.")


def error_responses(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`, which describes it in /openapi.json."""
    return {status: {"model": Error} for status in statuses}


def invalid_fields(faults: Iterable[tuple[Sequence[str | int], str]]) -> Invalid:
    """From pydantic's pairs of `loc` and `msg`."""
    errors: dict[str, list[str]] = {}
    for place, reason in islice(faults, _MOST_FAULTS):
        errors.setdefault(".".join(map(str, place)), []).append(reason.removeprefix("Value error, "))
    return Invalid(errors)


def add_error_handlers(app: FastAPI) -> None:
    for kind in (Problem, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _answer)


async def _answer(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        # The first part of a place says only whether it is in the query, the path or the body.
        error = invalid_fields((fault["loc"][1:] or fault["loc"], fault["msg"]) for fault in error.errors())
    match error:
        case HTTPException():
            return json_response({"message": error.detail}, error.status_code, error.headers)
        case Invalid():
            return json_response({"message": str(error), "errors": error.errors}, 422)
        case Unauthenticated():
            return json_response({"message": str(error)}, 401, {"WWW-Authenticate": "Bearer"})
        case DatabaseAway():
            log.error("%s", error)
            message = "The receiver cannot use its database; its log says why. Try again shortly."
            return json_response({"message": message}, 503, {"Retry-After": "5"})
        case Problem():
            return json_response({"message": str(error)}, _STATUS.get(type(error), 400))
    return json_response({"message": "The receiver failed; its log says why."}, 500)
