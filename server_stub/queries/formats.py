"""A whole result as JSON, CSV, HTML or a list of hosts, in pieces, so that its size costs no memory."""

import csv
import io
from collections.abc import Callable, Iterator
from datetime import datetime
from html import escape
from typing import IO, Any, Literal, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from pydantic_core import to_json

from protocol.text import shorten, some_of
from server_stub.fleet.machines import plain_hosts
from server_stub.portions import portions
from server_stub.problems import Invalid
from server_stub.queries.cells import cell_text, spreadsheet_cell
from server_stub.queries.chart import draw
from server_stub.queries.run import Result

FormatName = Literal["json", "csv", "html", "hosts"]

_ROWS_AT_ONCE = 500
_TEMPLATES = Environment(
    loader=PackageLoader("server_stub.queries"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _batches(result: Result) -> Iterator[list[list[Any]]]:
    return portions(result.rows_of_a_file(), _ROWS_AT_ONCE)


def _json(result: Result) -> Iterator[str]:
    """The envelope of a list, in one page."""
    yield '{"items":['
    total = 0
    for batch in _batches(result):
        items = to_json([dict(zip(result.fields, row, strict=True)) for row in batch]).decode()
        yield ("," if total else "") + items[1:-1]
        total += len(batch)
    rest = {"page": {"number": 0, "size": total, "total": total}, **warnings_of(result)}
    rest |= {"about": result.about} if result.about else {}
    yield f"],{to_json(rest).decode()[1:]}\n"


def warnings_of(result: Result) -> dict[str, Any]:
    """For the envelope, which has the key only when there are any."""
    return {"warnings": result.warnings} if result.warnings else {}


def _csv(result: Result) -> Iterator[str]:
    """`about` is the heading of a last, empty column: a file without rows has it too, and no reader trips."""
    yield "\N{BYTE ORDER MARK}"  # or Excel takes the local code page
    about, lines = [spreadsheet_cell(result.about)] if result.about else [], io.StringIO()
    csv.writer(lines).writerow([*result.fields, *about])
    yield lines.getvalue()
    for batch in _batches(result):
        lines = io.StringIO()
        # All text is quoted because LibreOffice also splits at semicolons unless told not to.
        csv.writer(lines, quoting=csv.QUOTE_NONNUMERIC).writerows(
            [*map(spreadsheet_cell, row), *[""] * len(about)] for row in batch
        )
        yield lines.getvalue()


def _json_with(about: str, file: IO[bytes]) -> Iterator[bytes]:
    yield file.read(1) + b'"about":' + to_json(about) + b","
    yield from iter(lambda: file.read(io.DEFAULT_BUFFER_SIZE), b"")


def _csv_with(about: str, file: IO[bytes]) -> Iterator[bytes]:
    """Each line is a row, since no cell holds a line break."""
    heading = io.StringIO()
    csv.writer(heading).writerow(["", spreadsheet_cell(about)])
    yield file.readline().removesuffix(b"\r\n") + heading.getvalue().encode()
    yield from (line.removesuffix(b"\r\n") + b',""\r\n' for line in file)


def _html(result: Result) -> Iterator[str]:
    return _TEMPLATES.get_template("document.html").generate(
        result=result,
        made_at=cell_text(result.asked.now),
        as_of=cell_text(result.asked.end),
        chart=chart_of(result),
        rows=_table_rows(result),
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


def _hosts(result: Result) -> Iterator[str]:
    """For `ansible --limit @FILE`."""
    if "hostname" not in result.rows.fields:
        raise Invalid({"format": [f"cannot be hosts, since {result.run.query.key} has no field hostname"]})
    plain, refused = plain_hosts(filter(None, (record["hostname"] for record in result.records())))
    if refused:
        listed = some_of(repr(shorten(name, 80)) for name in refused)
        result.warnings.insert(0, f"Left out, as Ansible or ssh would read a pattern or an option: {listed}.")
    if not plain:
        result.warnings.append(
            "No machine is listed, so update_agent.fleet.patch will do nothing. "
            "Other playbooks take an empty --limit file for all hosts."
        )
    yield from (f"{name}\n" for name in plain)


class Format(NamedTuple):
    media_type: str
    write: Callable[[Result], Iterator[str]]
    add_about: Callable[[str, IO[bytes]], Iterator[bytes]] | None = None  # to a file that was made without


FORMATS: dict[str, Format] = {
    "json": Format("application/json", _json, _json_with),
    "csv": Format("text/csv; charset=utf-8", _csv, _csv_with),
    "html": Format("text/html; charset=utf-8", _html),
    "hosts": Format("text/plain; charset=utf-8", _hosts),
}
