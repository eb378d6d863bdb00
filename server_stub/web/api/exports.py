"""`/api/v1/exports`."""

from typing import Annotated

from fastapi import Header, HTTPException, Path, Request, Response
from sqlalchemy import select

from server_stub.exports import history, saved
from server_stub.queries.output import Output
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.store.tables import exports
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.downloads import download, in_turn
from server_stub.web.errors import error_responses
from server_stub.web.listing import AskedListing, Envelope, Rows
from server_stub.web.responses import json_response, names_tag

InstanceName = Annotated[str, Path(pattern="^(latest|[0-9]{1,18})$", description="An id, or `latest`.")]

router = guarded_router("read", tag="exports")


def _etag(export: AnyRow) -> str:
    return f'"{export.id}-{export.version}"'


def _answer(export: AnyRow, status: int = 200, **headers: str) -> Response:
    return json_response(saved.shown(export._asdict()), status, {"ETag": _etag(export), **headers})


@router.get("/exports", response_model=Envelope[saved.Export])
def list_exports(receiver: ThisReceiver, listing: AskedListing) -> Response:
    """The saved exports, by name."""
    sortable = {
        name: exports.c[name] for name in ("id", "name", "query", "format", "schedule", "next_run_at")
    }
    with receiver.database.read() as connection:
        envelope = listing.fetch(connection, Rows(select(exports), sortable, order=[exports.c.name]))
    return listing.answer(envelope | {"items": [*map(saved.shown, envelope["items"])]}, saved.FIELDS)


@router.post("/exports", status_code=201, response_model=saved.Export, responses=error_responses(400, 409))
def create_export(receiver: ThisReceiver, definition: saved.Definition) -> Response:
    """Save an export."""
    columns = saved.checked(receiver, definition)
    with receiver.database.write() as connection:
        export = saved.create_export(connection, columns)
    return _answer(export, 201, Location=f"/api/v1/exports/{export.id}")


@router.get("/exports/{id}", response_model=saved.Export)
def get_export(receiver: ThisReceiver, id: PathId) -> Response:
    """One export, with the `ETag` that replacing it needs."""
    with receiver.database.read() as connection:
        return _answer(saved.find_export(connection, id))


@router.put("/exports/{id}", response_model=saved.Export, responses=error_responses(400, 409, 412, 428))
def replace_export(
    request: Request,
    receiver: ThisReceiver,
    id: PathId,
    definition: saved.Definition,
    if_match: Annotated[str | None, Header(description="The `ETag` of the export as it was read.")] = None,
) -> Response:
    """Replace an export. A URL in `notify` that is sent back as a read showed it stays as it is."""
    with receiver.database.read() as connection:
        read = saved.find_export(connection, id)
    if not if_match:
        raise HTTPException(428, "Read the export, and send its ETag in the header If-Match.")
    out_of_date = HTTPException(412, "The export has changed since it was read; read it again.")
    if not names_tag(request, "if-match", _etag(read)):
        raise out_of_date
    columns = saved.checked(receiver, definition, read.notify)
    with receiver.database.write() as connection:
        locked = saved.find_export(connection, id)
        if locked.version != read.version:
            raise out_of_date
        return _answer(saved.replace_export(connection, locked, columns))


@router.delete("/exports/{id}", status_code=204)
def delete_export(receiver: ThisReceiver, id: PathId) -> None:
    """Delete an export with its history."""
    with receiver.database.write() as connection:
        saved.delete_export(connection, id)


@router.post(
    "/exports/{id}/generate", status_code=201, response_model=history.Instance, responses=error_responses(409)
)
async def generate_export(receiver: ThisReceiver, id: PathId, send: bool = False) -> Response:
    """Make an instance now. It goes to the export's recipients only with `send`."""
    return json_response(await in_turn(lambda: history.generate(receiver, id, send=send)), 201)


@router.get("/exports/{id}/history", response_model=Envelope[history.Instance])
def list_instances(receiver: ThisReceiver, listing: AskedListing, id: PathId) -> Response:
    """An export's instances, the newest first."""
    with receiver.database.read() as connection:
        saved.find_export(connection, id)
        return listing.respond(connection, history.history_of(id))


@router.get(
    "/exports/{id}/history/{instance}/output", responses={200: {"content": {"text/csv": {}, "text/html": {}}}}
)
async def get_output(
    request: Request, receiver: ThisReceiver, id: PathId, instance: InstanceName
) -> Response:
    """An instance's file. `latest` is the newest that has one."""
    return download(request, await in_turn(lambda: load_instance(receiver, id, instance)))


def load_instance(receiver: Receiver, export_id: int, instance: str) -> Output:
    with receiver.database.read() as connection:
        return history.load_output(connection, export_id, "latest" if instance == "latest" else int(instance))
