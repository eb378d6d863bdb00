"""A badge's picture. Nothing that a host or a user wrote gets into the picture."""

from collections.abc import Mapping
from datetime import datetime

from fastapi import APIRouter, Response
from sqlalchemy import Connection, case, func, select, true

from server_stub.findings.needs import is_behind
from server_stub.fleet.badges import tag_of
from server_stub.fleet.findings import EXPLOITED
from server_stub.fleet.machines import ACTIVE, has_tag
from server_stub.fleet.status import machine_counted_as
from server_stub.web.dependencies import ThisReceiver

_COLOURS = {  # trouble first; each is dark enough for white text
    "exploited": "#7f1020",
    "security": "#c62828",
    "stale": "#5f6772",
    "check failed": "#7b46b5",
    "cloned": "#0b6e87",
    "updates": "#946800",
    "ok": "#23784a",
}
_LETTER, _MARGIN = 6.4, 6  # pixels


router = APIRouter(include_in_schema=False)


@router.api_route("/badge/{secret}.svg", methods=["GET", "HEAD"])  # image proxies ask with HEAD
def show_badge(receiver: ThisReceiver, secret: str) -> Response:
    with receiver.database.read() as connection:
        counts = count_machines(connection, tag_of(connection, secret), receiver.clock())
        lags = is_behind(connection)
    # A cached picture could stay green.
    headers = {"Cache-Control": "no-cache, no-store", "X-Robots-Tag": "noindex"}
    return Response(draw(counts, lags=lags), headers=headers, media_type="image/svg+xml")


def count_machines(connection: Connection, tag: str | None, now: datetime) -> dict[str, int]:
    """A machine with a failed check, a clone or an exploited flaw is never counted as ok."""
    state = case((EXPLOITED, "exploited"), else_=machine_counted_as(connection, now))
    states = select(state.label("state")).where(ACTIVE, true() if tag is None else has_tag(tag)).subquery()
    counted = connection.execute(select(states.c.state, func.count()).group_by(states.c.state))
    return {name.replace("_", " "): count for name, count in counted}


def draw(counts: Mapping[str, int], *, lags: bool = False) -> str:
    parts = [(f"{counts[name]} {name}", colour) for name, colour in _COLOURS.items() if counts.get(name)]
    parts = parts or [("none reporting", _COLOURS["stale"])]
    parts += [("still matching", _COLOURS["stale"])] * lags
    summary = "machines: " + ", ".join(text for text, _ in parts)
    left, shapes = 0, []
    for text, colour in ("machines", "#3b4048"), *parts:
        length = round(len(text) * _LETTER)  # textLength makes any font fit it
        shapes.append(
            f'<rect x="{left}" width="{length + 2 * _MARGIN}" height="20" fill="{colour}"/>'
            f'<text x="{left + _MARGIN}" y="14" textLength="{length}" fill="#fff">{text}</text>'
        )
        left += length + 2 * _MARGIN
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{left}" height="20" role="img" '
        f'aria-label="{summary}" font-family="Verdana,DejaVu Sans,sans-serif" font-size="11">'
        f"<title>{summary}</title>"
        f'<clipPath id="round"><rect width="{left}" height="20" rx="3"/></clipPath>'
        f'<g clip-path="url(#round)">{"".join(shapes)}</g></svg>'
    )
