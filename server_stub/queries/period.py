"""The parameters that choose a stretch of time, and the rules between them."""

import re
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, time, timedelta
from typing import Any

from protocol.duration import format_duration
from server_stub.clock import parse_moment
from server_stub.queries.definition import Asked, Parameter
from server_stub.store.settings import load_settings

_LONGEST = timedelta(days=3660)


def length_in(unit: str, least: int = 1) -> Callable[[str], timedelta]:
    step = timedelta(**{unit: 1})

    def parse(text: str) -> timedelta:
        if not (re.fullmatch("[0-9]{1,9}", text) and least <= int(text) <= _LONGEST // step):
            raise ValueError(f"must be a whole number from {least} to {_LONGEST // step}")
        return int(text) * step

    return parse


def last(unit: str, description: str) -> Parameter:
    """The parameter `hours` or `days`."""
    return Parameter(unit, description, length_in(unit), input="number")


def start_date(description: str) -> Parameter:
    return Parameter("start_date", description, lambda text: parse_moment(text, time.min), input="date")


def end_date(description: str) -> Parameter:
    return Parameter("end_date", description, lambda text: parse_moment(text, time.max), input="date")


def contradictions(values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each as a parameter and the rule that it breaks."""
    start, end = values.get("start_date"), values.get("end_date")
    for length in "hours", "days":
        if length in values and (start or end):
            yield length, "cannot be combined with start_date or end_date"
    if start and not end:
        yield "start_date", "needs end_date too"
        yield "end_date", "is needed with start_date"
    if start and end and start > end:
        yield "start_date", "must not be after end_date"


def beyond_history(asked: Asked, earliest: datetime | None = None) -> Iterator[str]:
    keep = load_settings(asked.connection).keep
    if (earliest or asked.start or asked.end) < asked.now - keep:
        yield f"History is kept for {format_duration(keep)}, so what lies before that may be missing."
