"""The Reports page: a form from the catalogue, the result with its chart, and downloads."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool

from server_stub.findings.needs import feed_notes
from server_stub.fleet.status import FLAGS
from server_stub.problems import Invalid
from server_stub.queries import output
from server_stub.queries.catalogue import catalogue, query_named
from server_stub.queries.cells import cell_text
from server_stub.queries.formats import FormatName, chart_of
from server_stub.queries.run import Result, Run, plan
from server_stub.receiver import Receiver
from server_stub.store.rows import Record
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.downloads import download, in_turn
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.labels import label
from server_stub.web.pages.rendering import PageNumber, page_of, redirect, render

_SIZE = 100
_STYLES = (files("server_stub.web.pages") / "static/reports.css").read_bytes()

router = page_router("read")


@router.get("/reports")
async def first_query(request: Request) -> Response:
    return redirect(request, f"reports/{next(iter(catalogue()))}")


@router.get("/reports.css")
async def styles() -> Response:
    return Response(_STYLES, headers={"Cache-Control": "no-cache"}, media_type="text/css")


@router.get("/reports/{key}")
async def query_page(
    request: Request, receiver: ThisReceiver, key: str, page: PageNumber = 0, format: FormatName | None = None
) -> Response:
    query = query_named(key)
    given = [pair for pair in request.query_params.multi_items() if pair[0] not in ("page", "format")]
    context = {"query": query, "queries": catalogue().values(), "label": label}
    if not given and any(parameter.mandatory for parameter in query.parameters):
        return render(request, "reports.html", errors={}, **context)
    try:
        run = plan(query, given)
        if format:
            return download(request, await in_turn(lambda: output.render(receiver, run, format, key)))
        shown = await run_in_threadpool(_one_page, receiver, run, page)
    except Invalid as invalid:
        return render(request, "reports.html", 422, errors=invalid.errors, **context)
    return render(request, "reports.html", errors={}, cell_text=cell_text, **context, **shown)


def _one_page(receiver: Receiver, run: Run, page: int) -> dict[str, Any]:
    with receiver.database.read() as connection:
        result = run.result(connection, receiver.clock())
        total = result.count()
        part = page_of(total, page, _SIZE)
        records = list(result.records(part))
        shown = {
            "result": result,
            "records": records,
            "total": total,
            "part": part,
            "chart": chart_of(result),
        }
        return {
            **shown,
            "columns": _columns(result, records),
            "feeds": feed_notes(connection, result.asked.now),
        }


def _columns(result: Result, records: Sequence[Record]) -> list[str]:
    """Unless asked for: not the flags that a status shows, nor credits if none is due."""
    idle = {*FLAGS} if "status" in result.fields else set()
    if not any(record.get("credit") for record in records):
        idle.add("credit")
    return [field for field in result.fields if field not in idle or "fields" in result.run.given]
