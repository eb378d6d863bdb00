"""`/api/v1/queries`."""

from operator import itemgetter
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from server_stub.problems import Invalid
from server_stub.queries.catalogue import catalogue, query_named
from server_stub.queries.formats import FormatName, warnings_of
from server_stub.queries.output import render
from server_stub.queries.run import plan
from server_stub.store.rows import Records
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.downloads import download, in_turn
from server_stub.web.listing import AskedListing, Envelope
from server_stub.web.responses import json_response

_OF_THE_ROUTE = ("format", "page", "size")

router = guarded_router("read", tag="queries")


class QueryParameter(BaseModel):
    name: str
    description: str
    mandatory: bool
    multi_valued: bool


class QueryDescription(BaseModel):
    key: str
    description: str
    parameters: list[QueryParameter]


class QueryResult(Envelope[dict[str, Any]]):
    warnings: list[str] = Field(default_factory=list, description="Only where rows may be missing.")


@router.get("/queries", response_model=Envelope[QueryDescription])
def list_queries(receiver: ThisReceiver, listing: AskedListing) -> Response:
    """The catalogue."""
    described = [query.describe() for query in catalogue().values()]
    records = Records(described, list(QueryDescription.model_fields), {"key": itemgetter("key")})
    with receiver.database.read() as connection:
        return listing.respond(connection, records)


@router.get("/queries/{key}", response_model=QueryDescription)
def get_query(key: str) -> Response:
    """One query with its parameters."""
    return json_response(query_named(key).describe())


@router.get(
    "/queries/{key}/run",
    response_model=QueryResult,
    responses={200: {"content": {"text/csv": {}, "text/html": {}}}},
)
async def run_query(
    request: Request, receiver: ThisReceiver, listing: AskedListing, key: str, format: FormatName = "json"
) -> Response:
    """Run a query, with its own parameters in the query string. CSV and HTML hold every row."""
    query = query_named(key)
    for name in _OF_THE_ROUTE:
        if len(request.query_params.getlist(name)) > 1:
            raise Invalid({name: ["may be given only once"]})
        if name != "format" and name in request.query_params and format != "json":
            raise Invalid({name: [f"cannot be combined with format={format}, which holds every row"]})
    run = plan(query, (pair for pair in request.query_params.multi_items() if pair[0] not in _OF_THE_ROUTE))
    if format != "json":
        return download(request, await in_turn(lambda: render(receiver, run, format, key)))

    def one_page() -> Response:
        with receiver.database.read() as connection:
            result = run.result(connection, receiver.clock())
            return listing.answer(
                listing.fetch(connection, result.rows) | warnings_of(result), result.rows.fields
            )

    return await run_in_threadpool(one_page)
