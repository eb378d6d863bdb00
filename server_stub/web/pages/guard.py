"""Guarding pages with the session cookie, and their forms against other sites."""

import hmac
import secrets
from dataclasses import dataclass, field
from urllib.parse import quote, urlencode

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from server_stub.fleet.sessions import session_token
from server_stub.fleet.tokens import Scope, Token, authorize
from server_stub.problems import Forbidden, Problem, Unauthenticated
from server_stub.store.rows import split_filter
from server_stub.web.auth import Handler, scope_for
from server_stub.web.pages.once import read_form
from server_stub.web.pages.rendering import error_page, redirect

SESSION_COOKIE = "update_receiver_session"


@dataclass(frozen=True)
class Visitor:
    token: Token
    csrf: str = field(repr=False)

    @property
    def is_admin(self) -> bool:
        return self.token.scope == "admin"


def page_router(scope: Scope | None, *, to_post: Scope = "admin") -> APIRouter:
    """A router whose errors are pages, and whose routes need a session with these scopes, or an admin's.

    A form that posts to one must hold `{% include "csrf.html" %}`, and its route must write through `once`.
    Only signing in goes without a scope.
    """

    class PageRoute(APIRoute):
        def get_route_handler(self) -> Handler:
            handle = super().get_route_handler()

            async def guard(request: Request) -> Response:
                try:
                    if scope:
                        await _check(request, scope_for(request, scope, to_post))
                    split_filter("tag", request.query_params.getlist("tag"), ())  # refuses too many
                    return await handle(request)
                except ClientDisconnect:
                    return Response(status_code=400)
                except Unauthenticated:
                    return _to_sign_in(request)
                except (Problem, HTTPException, RequestValidationError) as error:
                    return error_page(request, error)

            return guard

    return APIRouter(route_class=PageRoute, include_in_schema=False)


def csrf_for(cookie: str) -> str:
    """Made from the cookie, so that every receiver can check it and no other site can know it.
    It is new for each page, by which `once` tells a form that is filled in anew from one that is resent."""
    return _signed(cookie, secrets.token_hex(16).encode()).decode()


def _signed(cookie: str, page: bytes) -> bytes:
    return page + hmac.new(cookie.encode(errors="replace"), b"csrf" + page, "sha256").hexdigest().encode()


async def check_csrf(request: Request, cookie: str | None) -> None:
    sent = str((await request.form(max_files=0)).get("csrf", "")).encode(errors="replace")
    # A neighbouring subdomain or port can plant a cookie, but cannot make the browser say same-origin.
    foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    if foreign or not cookie or not hmac.compare_digest(sent, _signed(cookie, sent[:-64])):
        raise Forbidden(
            "This form is out of date, or came from another site. "
            "Go back, reload the page and try again, with cookies allowed."
        )


async def _check(request: Request, scope: Scope) -> None:
    cookie = request.cookies.get(SESSION_COOKIE)
    if not cookie:
        raise Unauthenticated
    form = None if request.method in ("GET", "HEAD") else await read_form(request, cookie)
    try:
        await run_in_threadpool(_admit, request, cookie, scope)
    except Unauthenticated:
        # Rotating one's own token ends the session, and the second click must still show the new secret.
        if form is None or not await run_in_threadpool(form.was_taken):
            raise
    if form:
        await check_csrf(request, cookie)


def _admit(request: Request, cookie: str, scope: Scope) -> None:
    receiver = request.app.state.receiver
    now = receiver.clock()
    with receiver.database.read() as connection:
        token = authorize(session_token(connection, cookie, now), "read", now)
    request.state.visitor = Visitor(token, csrf_for(cookie))
    authorize(token, scope, now)


def _to_sign_in(request: Request) -> Response:
    query = request.scope["query_string"].decode("latin-1")
    wanted = quote(request.scope["path"][1:]) + (f"?{query}" if query else "")
    comes_back = wanted and request.method == "GET"
    return redirect(request, f"login?{urlencode({'next': wanted})}" if comes_back else "login")
