"""The admin's page of badges."""

from typing import Annotated, Any

from fastapi import Form, Request, Response

from protocol.report import MAX_TAG
from server_stub.fleet import badges as saved
from server_stub.queries.catalogue import catalogue
from server_stub.receiver import Receiver
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.pages.admin import public_url
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.rendering import redirect, render

router = page_router("admin")


@router.get("/badges")
def badges_page(request: Request, receiver: ThisReceiver) -> Response:
    return _page(request, receiver, None)


@router.post("/badges")
def make_badge(
    request: Request, receiver: ThisReceiver, tag: Annotated[str, Form(max_length=MAX_TAG)] = ""
) -> Response:
    with receiver.database.write() as connection:
        made = saved.create_badge(connection, tag.strip() or None, receiver.clock())
    return _page(request, receiver, made)


@router.post("/badges/{id}/delete")
def delete_badge(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        saved.delete_badge(connection, id)
    return redirect(request, "badges")


def _page(request: Request, receiver: Receiver, made: dict[str, Any] | None) -> Response:
    with receiver.database.read() as connection:
        badges = list(saved.BADGES.read(connection, ()))
    site = public_url(request)
    return render(request, "badges.html", badges=badges, made=made, site=site, queries=catalogue().values())
