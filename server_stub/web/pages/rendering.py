"""From a template to an answer."""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from protocol import status_of
from protocol.duration import rough_duration
from protocol.text import printable, printable_lines, shorten
from server_stub.feeds.entries import FLAW_ID, SEVERITIES, flaw_id
from server_stub.fleet.findings import OBSTACLES, REMEDIES
from server_stub.fleet.patch_first import chance, reason_for
from server_stub.fleet.reports import made_long_before
from server_stub.queries.labels import heading, in_words, label
from server_stub.store.rows import split_filter
from server_stub.web.errors import refusal_for
from server_stub.web.pages.assets import asset_path
from server_stub.web.pages.links import as_wanted, chosen_tags, root_of, to, to_package, view

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
PageNumber = Annotated[int, Query(ge=0)]  # counts from 0, as in the API
_FLAW_IN_TEXT = re.compile(rf"\b({FLAW_ID.pattern})\b")


def render(request: Request, template: str, status: int = 200, /, **context: object) -> Response:
    """A template also gets `now`, `visitor`, `request`, `root` and the rest of `links`."""
    pieces = _TEMPLATES.get_template(template).generate(
        request=request,
        root=root_of(request),
        chosen_tags=chosen_tags(request),
        **{link.__name__: partial(link, request) for link in (to, to_package, view)},
        now=request.app.state.receiver.clock(),
        visitor=getattr(request.state, "visitor", None),
        **context,
    )
    # Joined as text, one emoji would make the whole page take four bytes for each character.
    return HTMLResponse(b"".join(map(str.encode, pieces)), status, HEADERS)


def error_page(request: Request, error: Exception) -> Response:
    refusal = refusal_for(error)
    page = render(request, "error.html", refusal.status, refusal=refusal)
    page.headers.update(refusal.headers or {})
    return page


def redirect(request: Request, place: str) -> Response:
    """`place` is below the dashboard's root, without a first slash."""
    return go_to(root_of(request) + place)


def go_to(link: str) -> Response:
    return Response(status_code=303, headers={**HEADERS, "Location": link})


def _as_text(value: object) -> object:
    """Escaping stops markup. This also spells out what would hide or reorder text."""
    return printable(value) if type(value) is str else value


def _lines(text: str, limit: int | None = None) -> Markup:
    return escape(printable_lines(shorten(text, limit) if limit else text))


def _count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _first_in(wanted: Iterable[int], ordered: Iterable[int], most: int) -> list[int]:
    return list(islice(filter(set(wanted).__contains__, ordered), most))


def _since(time: datetime, now: datetime, suffix: str = " ago") -> Markup:
    exact = time.isoformat(timespec="seconds")
    hover = f"{exact[:10]} {exact[11:19]} UTC"
    return Markup(f'<time datetime="{exact}" title="{hover}">{rough_duration(now - time)}{suffix}</time>')


_TEMPLATES = Environment(
    loader=PackageLoader("server_stub.web.pages"),
    autoescape=True,
    finalize=_as_text,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(
    asset_path=asset_path, reason_for=reason_for, status_of=status_of, obstacles=OBSTACLES, remedies=REMEDIES
)
_TEMPLATES.tests.update(made_long_before=made_long_before, flaw_id=flaw_id)
_TEMPLATES.filters.update(
    lines=_lines, count_of=_count_of, since=_since, shorten=shorten, number="{:,}".format
)
_TEMPLATES.filters.update(chance=chance, severity=SEVERITIES.__getitem__, around_flaws=_FLAW_IN_TEXT.split)
_TEMPLATES.filters.update(
    heading=heading, label=label, in_words=in_words, first_in=_first_in, as_wanted=as_wanted
)
_TEMPLATES.globals.update(split_filter=split_filter)


def page_of(total: int, page: int, size: int) -> slice:
    """A shared link may outlive its page, and then shows the last one."""
    start = min(page, max(total - 1, 0) // size) * size
    return slice(start, start + size)
