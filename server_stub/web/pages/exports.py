"""The pages of saved exports: their files for a reader, and saving, running and deleting for an admin."""

from typing import Annotated, Any
from urllib.parse import parse_qs

from fastapi import APIRouter, Form, Request, Response
from pydantic import ValidationError
from sqlalchemy import select

from server_stub.exports import history, saved
from server_stub.exports.tables import exports
from server_stub.problems import Conflict, Invalid
from server_stub.queries.catalogue import catalogue
from server_stub.receiver import Receiver
from server_stub.web.api.exports import InstanceName, download_instance
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.downloads import in_turn
from server_stub.web.errors import invalid_fields, refusal_for
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.rendering import redirect, render

Field = Annotated[str, Form()]

_reading = page_router("read")
_changing = page_router("admin")


@_reading.get("/exports")
def exports_page(request: Request, receiver: ThisReceiver) -> Response:
    with receiver.database.read() as connection:
        listed = [saved.shown(row._asdict()) for row in connection.execute(select(exports).order_by("name"))]
        for export in listed:
            export["history"] = list(
                history.history_of(export["id"]).read(connection, (), slice(0, history.KEPT))
            )
    return render(request, "exports.html", exports=listed, queries=catalogue().values())


@_reading.get("/exports/{id}/{instance}")
async def download(request: Request, receiver: ThisReceiver, id: PathId, instance: InstanceName) -> Response:
    return await download_instance(request, receiver, id, instance)


@_changing.post("/exports")
def save(
    request: Request,
    receiver: ThisReceiver,
    query: Field = "",
    parameters: Field = "",
    name: Field = "",
    format: Field = "csv",
    schedule: Field = "",
    notify: Field = "",
) -> Response:
    """`parameters` is a query string."""
    typed = {"query": query, "name": name.strip(), "format": format, "schedule": schedule.strip() or None}
    try:
        export_id = _save(receiver, {**typed, "parameters": parse_qs(parameters), "notify": notify.split()})
    except (Invalid, Conflict) as problem:
        refusal = refusal_for(problem)
        form = {**typed, "parameters": parameters}  # without the URLs, which no page shows
        return render(request, "export_refused.html", refusal.status, form=form, problem=refusal.message)
    return redirect(request, f"exports#export-{export_id}")


def _save(receiver: Receiver, typed: dict[str, Any]) -> int:
    try:
        definition = saved.Definition.model_validate(typed)
    except ValidationError as error:
        raise invalid_fields((fault["loc"], fault["msg"]) for fault in error.errors()) from None
    columns = saved.checked(receiver, definition)
    with receiver.database.write() as connection:
        return int(saved.create_export(connection, columns).id)


@_changing.post("/exports/{id}/generate")
async def generate(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    await in_turn(lambda: history.generate(receiver, id))
    return redirect(request, f"exports#export-{id}")


@_changing.post("/exports/{id}/delete")
def delete(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        saved.delete_export(connection, id)
    return redirect(request, "exports")


router = APIRouter()
router.include_router(_reading)
router.include_router(_changing)
