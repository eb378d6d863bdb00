"""The page of saved exports: their files for a reader, and making, sending and deleting for an admin."""

from fastapi import Request, Response
from sqlalchemy import select

from server_stub import notify
from server_stub.exports import history, saved
from server_stub.queries.catalogue import catalogue
from server_stub.queries.output import standing_alone
from server_stub.store.tables import exports
from server_stub.web.api.exports import InstanceName, load_instance
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.downloads import download, in_turn
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import to
from server_stub.web.pages.once import once
from server_stub.web.pages.rendering import go_to, render

router = page_router("read")


@router.get("/exports")
def exports_page(request: Request, receiver: ThisReceiver) -> Response:
    with receiver.database.read() as connection:
        listed = [row._asdict() for row in connection.execute(select(exports).order_by("name"))]
        for export in listed:
            export["history"] = list(
                history.history_of(export["id"]).read(connection, (), slice(0, history.KEPT))
            )
    # A reader learns no more of the recipients than the API tells.
    urls = [url for export in listed for url in export["notify"]]
    known = notify.recipients(urls) if request.state.visitor.is_admin else {}
    for export in listed:
        urls, export["given"] = export.pop("notify"), saved.as_typed(export["parameters"])
        export["recipients"] = [*map(known.get, urls, notify.names(urls))]
    return render(request, "exports.html", exports=listed, queries=catalogue())


@router.get("/exports/{id}/{instance}")
async def get_file(request: Request, receiver: ThisReceiver, id: PathId, instance: InstanceName) -> Response:
    return download(request, await in_turn(lambda: standing_alone(load_instance(receiver, id, instance))))


@router.post("/exports/{id}/generate")
@router.post("/exports/{id}/send")
async def generate(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    send = request.scope["path"].endswith("/send")

    def make() -> None:
        with history.on_request(receiver, id, send=send) as keep:
            once(request, keep)

    await in_turn(make)
    return to_export(request, id)


@router.post("/exports/{id}/delete")
def delete(request: Request, id: PathId) -> Response:
    once(request, lambda connection: saved.delete_export(connection, id))
    return go_to(to(request, "exports"))


def to_export(request: Request, id: int) -> Response:
    return go_to(f"{to(request, 'exports')}#export-{id}")
