"""`/api/v1/exceptions`."""

from fastapi import Request, Response
from pydantic import Field

from server_stub.fleet import exceptions
from server_stub.fleet.exceptions import Shown, Wanted
from server_stub.queries.catalogue import query_named
from server_stub.queries.definition import Asked
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import error_responses
from server_stub.web.listing import AskedListing, Envelope, Repeatable
from server_stub.web.responses import json_response

router = guarded_router("read", tag="exceptions")


class NewException(Shown):
    warnings: list[str] = Field(description="Why it may not do what was meant.")


@router.get("/exceptions", response_model=Envelope[Shown])
def list_exceptions(
    receiver: ThisReceiver, listing: AskedListing, kind: Repeatable, state: Repeatable
) -> Response:
    """All that is or was set aside, with the hosts' own ignore rules."""
    with receiver.database.read() as connection:
        asked = Asked(connection, receiver.clock(), {"kind": kind, "state": state})
        return listing.respond(connection, query_named("exceptions").rows(asked))


@router.get("/exceptions/{id}", response_model=Shown)
def get_exception(receiver: ThisReceiver, id: PathId) -> Response:
    """One exception."""
    with receiver.database.read() as connection:
        return json_response(exceptions.exception_with(connection, id, receiver.clock()))


@router.post("/exceptions", status_code=201, response_model=NewException, responses=error_responses(400))
def create_exception(request: Request, receiver: ThisReceiver, wanted: Wanted) -> Response:
    """Accept a risk, or put machines into maintenance."""
    with receiver.database.write() as connection:
        made = exceptions.add_exception(connection, wanted, request.state.token.name, now := receiver.clock())
    with receiver.database.read() as connection:
        return json_response({**made, "warnings": exceptions.doubts_about(connection, made, now)}, 201)


@router.delete("/exceptions/{id}", status_code=204)
def end_exception(request: Request, receiver: ThisReceiver, id: PathId) -> None:
    """End an exception now. It stays in the list, with the name of this token."""
    with receiver.database.write() as connection:
        exceptions.end_exception(connection, id, request.state.token.name, receiver.clock())
