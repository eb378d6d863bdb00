"""What only an admin may do: managing tokens, and releasing and deleting machines."""

from datetime import datetime

from fastapi import Response
from pydantic import BaseModel, ConfigDict, Field

from server_stub.fleet import tokens
from server_stub.fleet.machines import delete_machine, release_machine
from server_stub.fleet.tokens import MAX_TOKEN_NAME, Scope, State, Token
from server_stub.store.rows import Records
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import error_responses
from server_stub.web.listing import AskedListing, Envelope
from server_stub.web.responses import json_response

router = guarded_router("admin", tag="admin")


class WantedToken(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelled `expires` must not make an endless token

    name: str = Field(min_length=1, max_length=MAX_TOKEN_NAME)
    scope: Scope = "report"
    expires: str | None = Field(default=None, description="Its lifetime, such as `90d`.", examples=["90d"])


class ListedToken(BaseModel):
    id: int
    name: str
    scope: Scope
    state: State
    issued_at: datetime
    expires_at: datetime | None


class IssuedToken(ListedToken):
    secret: str = Field(description="It cannot be shown again.")


_FIELDS = list(ListedToken.model_fields)


@router.get("/tokens", response_model=Envelope[ListedToken])
def list_tokens(receiver: ThisReceiver, listing: AskedListing) -> Response:
    """The tokens by name, without their secrets."""
    with receiver.database.read() as connection:
        listed = [_listed(token, receiver.clock()) for token in tokens.find_tokens(connection)]
        return listing.respond(connection, Records.of(listed, _FIELDS))


@router.post("/tokens", status_code=201, response_model=IssuedToken, responses=error_responses(400, 409, 413))
def make_token(receiver: ThisReceiver, wanted: WantedToken) -> Response:
    """Make a token."""
    lifetime = None if wanted.expires is None else tokens.parse_lifetime(wanted.expires)
    with receiver.database.write() as connection:
        secret = tokens.create_token(connection, wanted.name, wanted.scope, receiver.clock(), lifetime)
        return _issued(tokens.token_with(connection, tokens.hash_secret(secret)), secret, 201)


@router.post("/tokens/{id}/rotate", response_model=IssuedToken)
def rotate(receiver: ThisReceiver, id: PathId) -> Response:
    """Give a token a new secret, and end the old one. It keeps its machines."""
    with receiver.database.write() as connection:
        secret = tokens.rotate_token(
            connection, tokens.unrevoked_token(connection, id).name, receiver.clock()
        )
        return _issued(tokens.token_with(connection, tokens.hash_secret(secret)), secret, 200)


@router.delete("/tokens/{id}", status_code=204)
def revoke(receiver: ThisReceiver, id: PathId) -> None:
    """Revoke a token, which also ends its browser sessions."""
    with receiver.database.write() as connection:
        tokens.revoke_token(connection, tokens.unrevoked_token(connection, id).name, receiver.clock())


@router.post("/machines/{id}/release", status_code=204)
def release(receiver: ThisReceiver, id: PathId) -> None:
    """Give a machine, with its history, to the next token that reports it."""
    with receiver.database.write() as connection:
        release_machine(connection, id)


@router.delete("/machines/{id}", status_code=204)
def delete(receiver: ThisReceiver, id: PathId) -> None:
    """Delete a machine and its history. It comes back if its agent reports again."""
    with receiver.database.write() as connection:
        delete_machine(connection, id)


def _listed(token: Token, now: datetime) -> dict[str, object]:
    return {name: token.state(now) if name == "state" else getattr(token, name) for name in _FIELDS}


def _issued(token: Token | None, secret: str, status: int) -> Response:
    assert token, "it was written in this transaction"
    content = {**_listed(token, token.issued_at), "secret": secret}
    return json_response(content, status, {"Cache-Control": "no-store"})
