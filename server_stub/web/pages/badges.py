"""The admin's page of badges."""

from typing import Annotated

from fastapi import Form, Request, Response

from protocol.report import MAX_TAG
from server_stub.fleet import badges as saved
from server_stub.problems import NotFound
from server_stub.queries.catalogue import catalogue
from server_stub.receiver import Receiver
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.pages.admin import public_url
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import to
from server_stub.web.pages.once import once, once_with_secret, sent_before
from server_stub.web.pages.rendering import go_to, render

router = page_router("admin")


@router.get("/badges")
def badges_page(request: Request, receiver: ThisReceiver) -> Response:
    return _page(request, receiver, None)


@router.post("/badges")
def make_badge(
    request: Request, receiver: ThisReceiver, tag: Annotated[str, Form(max_length=MAX_TAG)] = ""
) -> Response:
    secret = once_with_secret(
        request,
        lambda connection, bits: saved.create_badge(connection, tag.strip() or None, receiver.clock(), bits),
    )
    try:
        with receiver.database.read() as connection:
            saved.tag_of(connection, secret)
    except NotFound:
        raise sent_before("Its badge has since been deleted") from None
    return _page(request, receiver, saved.path_of(secret))


@router.post("/badges/{id}/delete")
def delete_badge(request: Request, id: PathId) -> Response:
    once(request, lambda connection: saved.delete_badge(connection, id))
    return go_to(to(request, "badges"))


def _page(request: Request, receiver: Receiver, made: str | None) -> Response:
    with receiver.database.read() as connection:
        badges = list(saved.BADGES.read(connection, ()))
    site = public_url(request)
    return render(request, "badges.html", badges=badges, made=made, site=site, queries=catalogue())
