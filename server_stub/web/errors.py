"""The one shape of every error answer."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from server_stub.problems import (
    Conflict,
    DatabaseAway,
    Forbidden,
    Invalid,
    NoRoom,
    NotFound,
    Problem,
    Unauthenticated,
    public_message,
)
from server_stub.store.columns import storable
from server_stub.web.responses import json_response

log = logging.getLogger(__name__)

_MOST_FAULTS = 100
_STATUS: dict[type[Exception], int] = {Forbidden: 403, NotFound: 404, Conflict: 409, NoRoom: 503}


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
        app.add_exception_handler(kind, answer_in_json)


async def answer_in_json(_: Request, error: Exception) -> Response:
    refusal = refusal_for(error)
    # Both may quote the caller, whose JSON can hold a lone surrogate.
    content: dict[str, object] = {"message": storable(refusal.message)}
    if refusal.errors:
        content["errors"] = {storable(name): [*map(storable, why)] for name, why in refusal.errors.items()}
    return json_response(content, refusal.status, refusal.headers)


class Refusal(NamedTuple):
    status: int
    message: str
    headers: Mapping[str, str] | None = None
    errors: Mapping[str, list[str]] | None = None


def refusal_for(error: Exception) -> Refusal:
    """What the caller may be told of an error."""
    match error:
        case RequestValidationError():
            faults = error.errors()
            if faults[0]["type"] == "json_invalid":
                return Refusal(400, "The body is not JSON.")
            # The first part of a place says only whether it is in the query, the path or the body.
            return refusal_for(invalid_fields((one["loc"][1:] or one["loc"], one["msg"]) for one in faults))
        case HTTPException():
            return Refusal(error.status_code, error.detail, error.headers)
        case Invalid():
            return Refusal(422, str(error), errors=error.errors)
        case Unauthenticated():
            return Refusal(401, str(error), {"WWW-Authenticate": "Bearer"})
        case DatabaseAway():
            log.error("%s", error)
            return Refusal(503, public_message(error), {"Retry-After": "5"})
        case Problem():
            return Refusal(_STATUS.get(type(error), 400), str(error))
    return Refusal(500, public_message(error))
