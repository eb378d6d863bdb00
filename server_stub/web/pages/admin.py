"""The admin's page and forms."""

import shlex
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Form, Request, Response
from sqlalchemy import func, select

from server_stub.fleet import tokens
from server_stub.fleet.machines import delete_machine, release_machine
from server_stub.fleet.tokens import Scope
from server_stub.problems import Conflict, Invalid
from server_stub.receiver import Receiver
from server_stub.store.tables import machines
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import refusal_for
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.login import over_tls
from server_stub.web.pages.rendering import PageNumber, page_of, redirect, render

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
    try:
        lifetime = tokens.parse_lifetime(expires) if expires.strip() else None
        with receiver.database.write() as connection:
            secret = tokens.create_token(connection, name.strip(), scope, receiver.clock(), lifetime)
    except (Invalid, Conflict) as problem:
        status, message, *_ = refusal_for(problem)
        return _tokens(request, receiver, 0, status, problem=message, name=name, scope=scope, expires=expires)
    return _secret(request, name.strip(), scope, secret, rotated=False)


@router.post("/tokens/{id}/rotate")
def rotate(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        token = tokens.unrevoked_token(connection, id)
        secret = tokens.rotate_token(connection, token.name, receiver.clock())
    return _secret(request, token.name, token.scope, secret, rotated=True)


@router.post("/tokens/{id}/revoke")
def revoke(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        tokens.revoke_token(connection, tokens.unrevoked_token(connection, id).name, receiver.clock())
    return redirect(request, "admin")


@router.post("/machines/{id}/release")
def release(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        release_machine(connection, id)
    return redirect(request, f"machines/{id}")


@router.post("/machines/{id}/delete")
def delete(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        delete_machine(connection, id)
    return redirect(request, "")


def _tokens(request: Request, receiver: Receiver, page: int, status: int = 200, **form: str) -> Response:
    with receiver.database.read() as connection:
        known = sorted(tokens.find_tokens(connection), key=lambda token: token.revoked_at is not None)
        owners = select(machines.c.token_id, func.count()).group_by(machines.c.token_id)
        owned = dict(connection.execute(owners).all())
    part = page_of(len(known), page, _SIZE)
    listed = {"tokens": known[part], "part": part, "total": len(known)}
    return render(request, "admin.html", status, owned=owned, form=form, **listed)


def _secret(request: Request, name: str, scope: Scope, secret: str, *, rotated: bool) -> Response:
    url = public_url(request)
    # A here-document, because every user of a host can read a command line.
    setup = f"sudo update-agent setup --url {shlex.quote(url)} <<'TOKEN'\n{secret}\nTOKEN"
    facts = {"name": name, "scope": scope, "secret": secret, "rotated": rotated}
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
