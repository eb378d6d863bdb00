"""A whole result as JSON, CSV or HTML, a piece at a time, so that its size costs no memory."""

import csv
import io
from collections.abc import Callable, Iterator
from datetime import datetime
from html import escape
from typing import Any, Literal, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from pydantic_core import to_json

from server_stub.portions import portions
from server_stub.queries.cells import cell_text, spreadsheet_cell
from server_stub.queries.chart import draw
from server_stub.queries.run import Result

FormatName = Literal["json", "csv", "html"]

_ROWS_AT_ONCE = 500
_TEMPLATES = Environment(
    loader=PackageLoader("server_stub.queries"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _batches(result: Result) -> Iterator[list[list[Any]]]:
    rows = ([record[name] for name in result.fields] for record in result.records())
    return portions(rows, _ROWS_AT_ONCE)


def _json(result: Result) -> Iterator[str]:
    """The envelope of a list, in one page."""
    yield '{"items":['
    total = 0
    for batch in _batches(result):
        items = to_json([dict(zip(result.fields, row, strict=True)) for row in batch]).decode()
        yield ("," if total else "") + items[1:-1]
        total += len(batch)
    rest = {"page": {"number": 0, "size": total, "total": total}, **warnings_of(result)}
    yield f"],{to_json(rest).decode()[1:]}\n"


def warnings_of(result: Result) -> dict[str, Any]:
    """For the envelope, which has the key only when there are any."""
    return {"warnings": result.warnings} if result.warnings else {}


def _csv(result: Result) -> Iterator[str]:
    yield "\N{BYTE ORDER MARK}" + ",".join(result.fields) + "\r\n"  # or Excel takes the local code page
    for batch in _batches(result):
        lines = io.StringIO()
        # All text is quoted because LibreOffice also splits at semicolons unless told not to.
        csv.writer(lines, quoting=csv.QUOTE_NONNUMERIC).writerows(map(spreadsheet_cell, row) for row in batch)
        yield lines.getvalue()


def _html(result: Result) -> Iterator[str]:
    return _TEMPLATES.get_template("document.html").generate(
        result=result, as_of=cell_text(result.asked.now), chart=chart_of(result), rows=_table_rows(result)
    )


def _table_rows(result: Result) -> Iterator[Markup]:
    """Not left to a template, which would take several times as long."""
    for batch in _batches(result):
        yield Markup("".join(f"<tr>{''.join(map(_table_cell, result.fields, row))}</tr>\n" for row in batch))


def _table_cell(field: str, value: object) -> str:
    if field == "check_failed" and value is True:
        return "<td><strong>check failed</strong></td>"
    if isinstance(value, datetime):
        return f"<td><time>{cell_text(value)}</time></td>"
    return f"<td>{escape(cell_text(value))}</td>"


def chart_of(result: Result) -> Markup:
    drawing = draw(result)
    return Markup(_TEMPLATES.get_template("chart.html").render(drawing=drawing) if drawing else "")


class Format(NamedTuple):
    media_type: str
    write: Callable[[Result], Iterator[str]]


FORMATS: dict[str, Format] = {
    "json": Format("application/json", _json),
    "csv": Format("text/csv; charset=utf-8", _csv),
    "html": Format("text/html; charset=utf-8", _html),
}
