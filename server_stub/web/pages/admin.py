"""The admin's page and forms."""

import shlex
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Form, Request, Response
from sqlalchemy import Connection

from server_stub.fleet import tokens
from server_stub.fleet.machines import delete_machine, release_machine
from server_stub.fleet.tokens import Scope
from server_stub.problems import Conflict, Invalid
from server_stub.receiver import Receiver
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import Refusal, refusal_for
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import to
from server_stub.web.pages.login import over_tls
from server_stub.web.pages.once import once, once_with_secret, sent_before
from server_stub.web.pages.rendering import PageNumber, go_to, page_of, render

_SIZE = 50

router = page_router("admin")


@router.get("/admin")
def admin_page(request: Request, receiver: ThisReceiver, page: PageNumber = 0) -> Response:
    return _tokens(request, receiver, page)


@router.post("/admin")
def make_token(
    request: Request,
    receiver: ThisReceiver,
    name: Annotated[str, Form()] = "",
    scope: Annotated[Scope, Form()] = "report",
    expires: Annotated[str, Form()] = "",
) -> Response:
    def make(connection: Connection, bits: str) -> None:
        lifetime = tokens.parse_lifetime(expires) if expires.strip() else None
        tokens.create_token(connection, name.strip(), scope, receiver.clock(), lifetime, bits)

    try:
        return _secret(request, receiver, once_with_secret(request, make), rotated=False)
    except (Invalid, Conflict) as problem:
        return _tokens(request, receiver, 0, refusal_for(problem), name=name, scope=scope, expires=expires)


@router.post("/tokens/{id}/rotate")
def rotate(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    def renew(connection: Connection, bits: str) -> None:
        tokens.rotate_token(connection, tokens.unrevoked_token(connection, id).name, receiver.clock(), bits)

    return _secret(request, receiver, once_with_secret(request, renew), rotated=True)


@router.post("/tokens/{id}/revoke")
def revoke(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    def end(connection: Connection) -> None:
        tokens.revoke_token(connection, tokens.unrevoked_token(connection, id).name, receiver.clock())

    once(request, end)
    return go_to(to(request, "admin"))


@router.post("/machines/{id}/release")
def release(request: Request, id: PathId) -> Response:
    once(request, lambda connection: release_machine(connection, id))
    return go_to(to(request, f"machines/{id}"))


@router.post("/machines/{id}/delete")
def delete(request: Request, id: PathId) -> Response:
    once(request, lambda connection: delete_machine(connection, id))
    return go_to(to(request, ""))


def _tokens(
    request: Request, receiver: Receiver, page: int, refusal: Refusal | None = None, **form: str
) -> Response:
    with receiver.database.read() as connection:
        known = sorted(tokens.find_tokens(connection), key=lambda token: token.revoked_at is not None)
        owned = tokens.machine_counts(connection)
    part = page_of(len(known), page, _SIZE)
    listed = {"tokens": known[part], "part": part, "total": len(known), "owned": owned}
    return render(
        request, "admin.html", refusal.status if refusal else 200, form=form, refusal=refusal, **listed
    )


def _secret(request: Request, receiver: Receiver, bits: str, *, rotated: bool) -> Response:
    secret, url = tokens.secret_from(bits), public_url(request)
    with receiver.database.read() as connection:
        token = tokens.token_with(connection, tokens.hash_secret(secret))
        if not token or token.revoked_at:
            raise sent_before("Its token has since been rotated or revoked")
        cut_off = tokens.machine_counts(connection).get(token.id, 0) if rotated else 0
    # A here-document, because every user of a host can read a command line.
    setup = f"sudo update-agent setup --url {shlex.quote(url)} <<'TOKEN'\n{secret}\nTOKEN"
    facts = {"token": token, "secret": secret, "rotated": rotated, "cut_off": cut_off}
    return render(request, "secret.html", url=url, host=urlsplit(url).hostname, setup=setup, **facts)


def public_url(request: Request) -> str:
    """Only the browser knows what a proxy has put in front. These forms are on `/` and `/admin`."""
    try:
        came_from = urlsplit(request.headers.get("referer", ""))
    except ValueError:
        came_from = urlsplit("")
    if came_from.scheme in ("http", "https") and came_from.netloc:
        return f"{came_from.scheme}://{came_from.netloc}{came_from.path.rpartition('/')[0]}"
    return f"{'https' if over_tls(request) else 'http'}://{request.url.netloc}"
