"""From a request's bytes to a report, within the size limit."""

import json
import re
import zlib
from typing import Any, NoReturn

from fastapi import HTTPException, Request
from pydantic import ValidationError
from pydantic_core import from_json
from starlette.requests import ClientDisconnect

from protocol import MAX_BODY_BYTES, Report
from server_stub.web.errors import invalid_fields

_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


async def read_body(request: Request) -> bytes:
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise HTTPException(415, "Send the body plain or with Content-Encoding: gzip.")
    _check_size(int(request.headers.get("content-length", 0)))
    body = bytearray()
    try:
        async for chunk in request.stream():
            _check_size(len(body) + len(chunk))
            body += chunk
    except ClientDisconnect:
        raise HTTPException(400, "The body ended early.") from None
    return _gunzip(body) if encoding == "gzip" else bytes(body)


def _check_size(size: int) -> None:
    if size > MAX_BODY_BYTES:
        raise HTTPException(413, f"A report may be at most {MAX_BODY_BYTES // 2**20} MiB.")


def _gunzip(packed: bytearray) -> bytes:
    stream = zlib.decompressobj(16 + zlib.MAX_WBITS)
    try:
        body = stream.decompress(packed, MAX_BODY_BYTES + 1)
    except zlib.error:
        raise HTTPException(400, "The body is not valid gzip.") from None
    _check_size(len(body))
    if not stream.eof:
        raise HTTPException(400, "The gzip body ended early.")
    return body


def parse_report(body: bytes) -> Report:
    try:
        data = from_json(body, allow_inf_nan=False)
    except ValueError:
        data = _parse_leniently(body)
    if not isinstance(data, dict):
        raise HTTPException(422, "The body must be a JSON object.")
    try:
        return Report.model_validate(data)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_context=False, include_input=False)
        raise invalid_fields((fault["loc"], fault["msg"]) for fault in faults) from None


def _parse_leniently(body: bytes) -> Any:
    """JSON that the fast parser refuses: with a BOM, in UTF-16, with lone surrogates or endless digits."""
    try:
        # 30 digits are still beyond every limit, and int() refuses many thousands.
        data = json.loads(body, parse_int=lambda digits: int(digits[:30]), parse_constant=_refuse_constant)
        return json.loads(_LONE_SURROGATE.sub("\ufffd", json.dumps(data, ensure_ascii=False)))
    except RecursionError:
        raise HTTPException(422, "The body is nested too deeply.") from None
    except ValueError as error:
        raise HTTPException(400, f"The body is not JSON: {error}") from None


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")
