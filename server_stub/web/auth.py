"""Guarding routes with a bearer token."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.security import HTTPBearer

from server_stub.fleet.tokens import Scope, Token, authorize, hash_secret, token_with
from server_stub.problems import Unauthenticated
from server_stub.web.errors import error_responses
from server_stub.web.receiver import Receiver, ThisReceiver

_IN_OPENAPI = HTTPBearer(auto_error=False, description="A token from `update-receiver token create`.")


def bearer_secret(request: Request) -> str:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not secret.strip():
        raise Unauthenticated("Send a token in the header `Authorization: Bearer TOKEN`.")
    return secret.strip()


def check_secret(receiver: Receiver, secret: str, scope: Scope) -> Token:
    with receiver.database.read() as connection:
        return authorize(token_with(connection, hash_secret(secret)), scope, receiver.clock())


def guarded_router(scope: Scope, *, tag: str, prefix: str = "/api/v1") -> APIRouter:
    """A router whose every route needs a token with this scope, or an admin's."""

    def guard(request: Request, receiver: ThisReceiver, _: Annotated[object, Depends(_IN_OPENAPI)]) -> None:
        check_secret(receiver, bearer_secret(request), scope)

    return APIRouter(
        prefix=prefix,
        tags=[tag],
        dependencies=[Depends(guard)],
        responses=error_responses(401, 403, 404, 422, 503),
    )
