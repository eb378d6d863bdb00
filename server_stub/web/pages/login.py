"""Signing in and out."""

import re
import secrets
from typing import Annotated

from fastapi import Depends, Form, Query, Request, Response

from server_stub.fleet.sessions import SESSION_LIFETIME, end_session, redeem_code, start_session
from server_stub.fleet.tokens import Token, authorize
from server_stub.problems import Forbidden, Unauthenticated
from server_stub.receiver import Receiver
from server_stub.web.auth import check_secret
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import SESSION_COOKIE, check_csrf, csrf_for, page_router
from server_stub.web.pages.rendering import redirect, render

_FORM_COOKIE = "update_receiver_form"
_OWN_PLACE = re.compile(r"([\w-]+(/(?!\.|%2[eE])[\w.%~-]+)*)?(\?[!-~]*)?", re.ASCII)

open_router = page_router(None)
router = page_router("read", to_post="read")


@open_router.get("/login")
def sign_in_page(
    request: Request, receiver: ThisReceiver, wanted: Annotated[str, Query(alias="next")] = "", code: str = ""
) -> Response:
    if not code:
        return _form(request, wanted)
    try:
        with receiver.database.write() as connection:
            token = authorize(redeem_code(connection, code, receiver.clock()), "read", receiver.clock())
    except (Unauthenticated, Forbidden):
        return _form(request, wanted, 401, "This link was used before or has expired. Sign in with a token.")
    return _let_in(request, receiver, token, wanted)


async def _from_our_form(request: Request) -> None:
    await check_csrf(request, request.cookies.get(_FORM_COOKIE))


@open_router.post("/login", dependencies=[Depends(_from_our_form)])
def sign_in(
    request: Request,
    receiver: ThisReceiver,
    token: Annotated[str, Form()] = "",
    wanted: Annotated[str, Form(alias="next")] = "",
) -> Response:
    try:
        found = check_secret(receiver, token.strip(), "read")
    except Unauthenticated as refusal:
        return _form(request, wanted, 401, str(refusal))
    except Forbidden:
        return _form(request, wanted, 403, "This token can only post reports. Use a read or admin token.")
    return _let_in(request, receiver, found, wanted)


@router.post("/logout")
def sign_out(request: Request, receiver: ThisReceiver) -> Response:
    with receiver.database.write() as connection:
        end_session(connection, request.cookies[SESSION_COOKIE])
    return _with_cookie(request, redirect(request, "login"), SESSION_COOKIE, "", 0)


def over_tls(request: Request) -> bool:
    """Anyone may claim so: it only makes their own cookie stricter."""
    forwarded = request.headers.get("x-forwarded-proto", "").partition(",")[0].strip().lower()
    origin = request.headers.get("origin", "")
    return "https" in (request.scope["scheme"], forwarded) or origin.startswith("https://")


def _form(request: Request, wanted: str, status: int = 200, problem: str = "") -> Response:
    cookie = request.cookies.get(_FORM_COOKIE, "")
    if not re.fullmatch("[0-9a-f]{64}", cookie):
        cookie = secrets.token_hex(32)
    page = render(request, "login.html", status, csrf=csrf_for(cookie), wanted=wanted, problem=problem)
    return _with_cookie(request, page, _FORM_COOKIE, cookie, None)


def _let_in(request: Request, receiver: Receiver, token: Token, wanted: str) -> Response:
    with receiver.database.write() as connection:
        end_session(connection, request.cookies.get(SESSION_COOKIE, ""))
        cookie = start_session(connection, token, receiver.clock())
    onward = redirect(request, wanted if _OWN_PLACE.fullmatch(wanted) else "")
    return _with_cookie(request, onward, SESSION_COOKIE, cookie, int(SESSION_LIFETIME.total_seconds()))


def _with_cookie(request: Request, answer: Response, name: str, value: str, seconds: int | None) -> Response:
    # Without a path, the browser takes the folder of /login, whatever prefix a proxy has put before it.
    # Lax, because a link in an alert must open signed in.
    answer.set_cookie(
        name, value, max_age=seconds, path=None, secure=over_tls(request), httponly=True, samesite="lax"
    )
    return answer
