"""Guarding routes with a bearer token."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool

from server_stub.fleet.tokens import Scope, Token, authorize, hash_secret, token_with
from server_stub.problems import Unauthenticated
from server_stub.receiver import Receiver
from server_stub.web.errors import error_responses

Handler = Callable[[Request], Coroutine[Any, Any, Response]]

_IN_OPENAPI = HTTPBearer(auto_error=False, description="A token from `update-receiver token create`.")


def bearer_secret(request: Request) -> str:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not secret.strip():
        raise Unauthenticated("Send a token in the header `Authorization: Bearer TOKEN`.")
    return secret.strip()


def check_secret(receiver: Receiver, secret: str, scope: Scope) -> Token:
    with receiver.database.read() as connection:
        return authorize(token_with(connection, hash_secret(secret)), scope, receiver.clock())


def scope_for(request: Request, to_read: Scope, to_change: Scope = "admin") -> Scope:
    return to_read if request.method in ("GET", "HEAD") else to_change


def guarded_router(scope: Scope, *, tag: str, prefix: str = "/api/v1") -> APIRouter:
    """A router whose routes need a token with this scope to read, and an admin's to change anything."""

    # Not a dependency: FastAPI reads and parses a declared body before it runs those.
    class GuardedRoute(APIRoute):
        def get_route_handler(self) -> Handler:
            handle = super().get_route_handler()

            async def guard(request: Request) -> Response:
                secret = bearer_secret(request)
                receiver, needed = request.app.state.receiver, scope_for(request, scope)
                request.state.token = await run_in_threadpool(check_secret, receiver, secret, needed)
                return await handle(request)

            return guard

    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=GuardedRoute,
        dependencies=[Depends(_IN_OPENAPI)],
        responses=error_responses(401, 403, 404, 422, 503),
    )
