"""The Reports page: a form from the catalogue, the result with its chart, and downloads."""

from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool

from server_stub.findings.needs import feed_notes, feed_warnings
from server_stub.fleet.status import FLAGS
from server_stub.problems import Invalid
from server_stub.queries import output
from server_stub.queries.catalogue import catalogue, query_named
from server_stub.queries.formats import FormatName, chart_of
from server_stub.queries.run import Result, Run, plan
from server_stub.receiver import Receiver
from server_stub.store.rows import Record
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.downloads import download, in_turn
from server_stub.web.errors import refusal_for
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import to
from server_stub.web.pages.patching import patch_day
from server_stub.web.pages.rendering import PageNumber, go_to, page_of, render

_SIZE = 100
_STYLES = (files("server_stub.web.pages") / "static/reports.css").read_bytes()
_OF_THE_PAGE = "page", "format", "run"
_FOR_PROGRAMS = "machine_id", "report_id", "has_security"

router = page_router("read")


@router.get("/reports")
async def first_query(request: Request) -> Response:
    return go_to(to(request, f"reports/{next(iter(catalogue()))}"))


@router.get("/reports.css")
async def styles() -> Response:
    return Response(_STYLES, headers={"Cache-Control": "no-cache"}, media_type="text/css")


@router.get("/reports/{key}")
async def query_page(
    request: Request, receiver: ThisReceiver, key: str, page: PageNumber = 0, format: FormatName | None = None
) -> Response:
    query, given = query_named(key), filled_in(request.query_params.multi_items())
    if "run" in request.query_params:
        # Were the anchor in the form's action, a second Run with the same filters would only scroll.
        return go_to(to(request, f"reports/{key}", **{"tag": None, **given}) + "#result")
    context = {"query": query, "queries": catalogue(), "given": given}
    if not format and given.keys() <= {"tag"} and any(parameter.mandatory for parameter in query.parameters):
        return render(request, "reports.html", refusal=None, result=None, **context)
    try:
        # A person's file names its time and its filters, whatever the API's default is.
        run = plan(
            query, ((name, one) for name, values in (given | {"about": ["true"]}).items() for one in values)
        )
        if format:
            return download(request, await in_turn(lambda: output.render(receiver, run, format, key)))
        shown = await run_in_threadpool(_one_page, receiver, run, page)
    except Invalid as invalid:
        return render(request, "reports.html", 422, refusal=refusal_for(invalid), result=None, **context)
    return render(request, "reports.html", refusal=None, **context, **shown)


def filled_in(fields: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """The parameters of a query among a form's fields."""
    given: dict[str, list[str]] = {}
    for name, value in fields:
        if value.strip() and name not in _OF_THE_PAGE:
            given.setdefault(name, []).append(value.strip())
    return given


def _one_page(receiver: Receiver, run: Run, page: int) -> dict[str, Any]:
    with receiver.database.read() as connection:
        result = run.result(connection, receiver.clock())
        total = result.count()
        part = page_of(total, page, _SIZE)
        records = list(result.records(part))
        return {
            "result": result,
            "records": records,
            "total": total,
            "part": part,
            "chart": chart_of(result),
            "columns": _columns(result, records),
            "feeds": feed_notes(connection, result.asked.now),
            "ansible": _ansible(run),
            "of_feeds": feed_warnings(connection, result.asked.now),
        }


def _ansible(run: Run) -> str | None:
    """For the lists of what is to be patched."""
    if run.query.key not in ("overdue", "findings", "pending_updates"):
        return None
    return patch_day(run.query.key, run.filters, run.given.get("package", ()))


def _columns(result: Result, records: Sequence[Record]) -> Sequence[str]:
    """Unless asked for: not the flags that a status shows, nor what only programs need, nor an empty one."""
    if "fields" in result.run.given:
        return result.fields
    idle = {*_FOR_PROGRAMS, *(FLAGS if "status" in result.fields else ())}
    idle |= {field for field in result.fields if all(record[field] in (None, "", []) for record in records)}
    return [field for field in result.fields if field not in idle]
