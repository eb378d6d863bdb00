"""JSON answers, written straight from rows without a second validation, and their ETags."""

import hashlib
from collections.abc import Mapping

from fastapi import Request, Response
from pydantic_core import to_json


def json_response(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(to_json(content), status, headers, media_type="application/json")


def tagged_json(request: Request | None, content: object, headers: Mapping[str, str]) -> Response:
    """The tag is the body's hash: a status turns stale without any change in the database."""
    body = to_json(content)
    headers = {**headers, **cache_headers(hashlib.sha256(body).hexdigest()[:32])}
    if request and is_cached(request, headers):
        return Response(None, 304, headers)
    return Response(body, 200, headers, media_type="application/json")


def cache_headers(tag: str) -> dict[str, str]:
    return {"ETag": f'"{tag}"', "Cache-Control": "private, no-cache"}


def is_cached(request: Request, headers: Mapping[str, str]) -> bool:
    return names_tag(request, "if-none-match", headers["ETag"])


def names_tag(request: Request, header: str, etag: str) -> bool:
    """A proxy that compresses marks a tag as weak, and the caller then sends it back so."""
    sent = ",".join(request.headers.getlist(header)).split(",")
    return any(tag.strip().removeprefix("W/") in (etag, "*") for tag in sent)
