"""From a body's bytes to a report, in memory that a valid report of the same size would need too."""

import json
import re
from contextlib import suppress
from typing import Any, NoReturn

from fastapi import HTTPException
from pydantic import ValidationError
from pydantic_core import from_json

from protocol import Report
from server_stub.web.errors import invalid_fields

# Just above what 8 MiB of the shortest updates have. 8 MiB of `[],` would parse to 200 MB.
_MOST_CONTAINERS = 110_000
_MOST_VALUES = 700_000
_STRIDE = 65536

# Escaped or as bytes. The group takes what only looks like one: an escaped backslash, or a pair.
_LONE_SURROGATE = re.compile(
    rb"(\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w)"
    rb"|\\u[dD][89a-fA-F][0-9a-fA-F]{2}|\xed[\xa0-\xbf][\x80-\xbf]"
)
_LEADING_HOSTNAME = re.compile(rb'\s*\{\s*"hostname"\s*:\s*"([ !#-\[\]-~]{1,255})"')


def leading_hostname(start: bytes) -> str | None:
    """Without parsing, where the body begins with it, as our agent's and the contract's example do."""
    found = _LEADING_HOSTNAME.match(start)
    return found[1].decode() if found else None


def parse_report(body: bytes) -> Report:
    data = _parse(body)
    del body
    if not isinstance(data, dict):
        raise HTTPException(422, "The body must be a JSON object.")
    try:
        return Report.model_validate(data)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_context=False, include_input=False)
    del data  # the exception's traceback would keep it until the next full collection
    raise invalid_fields((fault["loc"], fault["msg"]) for fault in faults)


def _parse(body: bytes) -> Any:
    try:
        if (encoding := json.detect_encoding(body)) != "utf-8":
            body = body.decode(encoding, "replace").encode()
        if len(body) > _MOST_CONTAINERS:
            _check_values(body)
        with suppress(ValueError):
            return _parse_quickly(body)
        return _parse_leniently(body)
    except RecursionError:
        raise HTTPException(422, "The body is nested too deeply.") from None
    except ValueError as error:
        raise HTTPException(400, f"The body is not JSON: {error}") from None


def _check_values(body: bytes) -> None:
    """Counts the brackets and commas that stand outside strings."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    containers = values = quotes = 0
    for start in range(0, len(unescaped), _STRIDE):
        parts = unescaped[start : start + _STRIDE].split(b'"')
        outside = b"".join(parts[quotes % 2 :: 2])
        quotes += len(parts) - 1
        containers += outside.count(b"{") + outside.count(b"[")
        values += outside.count(b",")
        if containers > _MOST_CONTAINERS or values > _MOST_VALUES:
            limits = f"{_MOST_CONTAINERS:,} objects and arrays, and {_MOST_VALUES:,} values"
            raise HTTPException(422, f"A report may have at most {limits}.")


def _parse_quickly(body: bytes | bytearray) -> Any:
    """pydantic's cache of strings lasts for good. A report's values in it would lie scattered over all
    the memory that the report took, and Python could give none of that back."""
    return from_json(body, allow_inf_nan=False, cache_strings="keys")


def _parse_leniently(body: bytes) -> Any:
    """JSON that the fast parser refuses: with lone surrogates or endless digits."""
    mended = bytearray(body)
    for found in _LONE_SURROGATE.finditer(body):
        if not found[1]:
            mended[found.start() : found.end()] = rb"\ufffd" if len(found[0]) == 6 else "\ufffd".encode()
    with suppress(ValueError):
        return _parse_quickly(mended)
    # 30 digits are still beyond every limit, and int() refuses many thousands.
    return json.loads(mended, parse_int=lambda digits: int(digits[:30]), parse_constant=_refuse_constant)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")
