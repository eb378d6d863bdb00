"""Tokens: making them, ending them, and telling whose a secret is."""

import hashlib
import secrets
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from difflib import get_close_matches
from typing import Literal

from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from protocol.duration import parse_duration
from server_stub.problems import Conflict, Forbidden, Invalid, NotFound, Unauthenticated
from server_stub.store.database import upsert
from server_stub.store.tables import machines, tokens

Scope = Literal["report", "read", "admin"]
State = Literal["active", "expired", "revoked"]
MAX_TOKEN_NAME = 100

_WITH_SECRET = select(tokens).where(tokens.c.secret_hash == bindparam("hash"))


@dataclass(frozen=True)
class Token:
    id: int
    name: str
    scope: Scope
    secret_hash: bytes = field(repr=False)
    issued_at: datetime  # made or last rotated
    expires_at: datetime | None
    revoked_at: datetime | None

    def state(self, now: datetime) -> State:
        if self.revoked_at:
            return "revoked"
        return "expired" if self.expires_at and self.expires_at <= now else "active"


def hash_secret(secret: str) -> bytes:
    """A secret is 256 random bits, so a slow or salted hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def find_tokens(connection: Connection, *conditions: ColumnElement[bool]) -> list[Token]:
    found = connection.execute(select(tokens).where(*conditions).order_by(tokens.c.name, tokens.c.id))
    return [Token(**row._asdict()) for row in found]


def token_with(connection: Connection, secret_hash: bytes) -> Token | None:
    row = connection.execute(_WITH_SECRET, {"hash": secret_hash}).first()
    return Token(**row._asdict()) if row else None


def unrevoked_token(connection: Connection, token_id: int) -> Token:
    found = find_tokens(connection, tokens.c.id == token_id, tokens.c.revoked_at.is_(None))
    if not found:
        raise NotFound(f"There is no token {token_id}, or it is revoked.")
    return found[0]


def machine_counts(connection: Connection) -> dict[int, int]:
    """By a token's id, how many machines report with it."""
    counted = select(machines.c.token_id, func.count()).where(machines.c.retired_at.is_(None))
    return dict(connection.execute(counted.group_by(machines.c.token_id)).all())


def authorize(token: Token | None, scope: Scope, now: datetime) -> Token:
    """The token, if it may do what needs `scope`."""
    if token is None:
        raise Unauthenticated(
            "This token is not known here. Check it, or make one with `update-receiver token create NAME`."
        )
    if (state := token.state(now)) != "active":
        remedy = "rotate" if state == "expired" else "create"
        raise Unauthenticated(f"This token is {state}. Get another: `update-receiver token {remedy} NAME`.")
    if token.scope not in (scope, "admin"):
        raise Forbidden(
            f"This needs a token with the scope {scope}, and this one has {token.scope}. "
            f"Make one with `update-receiver token create NAME --scope {scope}`."
        )
    return token


def parse_lifetime(expires: str) -> timedelta:
    try:
        lifetime = parse_duration(expires)
    except ValueError as error:
        raise Invalid({"expires": [str(error)]}) from None
    if lifetime < timedelta(milliseconds=1):
        raise Invalid({"expires": ["must be longer than 0s"]})
    return lifetime


def secret_from(bits: str) -> str:
    """The prefix keeps a secret from starting with "-", and lets a scanner recognise a leaked one."""
    return f"ua_{bits}"


def create_token(
    connection: Connection,
    name: str,
    scope: Scope,
    now: datetime,
    lifetime: timedelta | None = None,
    bits: str | None = None,
) -> str:
    """Gives the secret, which is stored nowhere. It is made of `bits`, or of new random ones."""
    if not (0 < len(name) <= MAX_TOKEN_NAME and name.isprintable() and name == name.strip()):
        raise Invalid({"name": [f"must be 1 to {MAX_TOKEN_NAME} printable characters, no space at the ends"]})
    secret, columns = _issue(now, lifetime, bits)
    insert = upsert(connection, tokens).values(name=name, scope=scope, **columns)
    if not connection.scalar(insert.on_conflict_do_nothing().returning(tokens.c.id)):
        raise Conflict(f"a token named {name!r} exists; rotate it, revoke it, or choose another name")
    return secret


def rotate_token(connection: Connection, name: str, now: datetime, bits: str | None = None) -> str:
    """Gives a new secret with the old one's lifetime. The token keeps its scope and its machines."""
    token = _named(connection, name)
    secret, columns = _issue(now, token.expires_at - token.issued_at if token.expires_at else None, bits)
    connection.execute(tokens.update().where(tokens.c.id == token.id).values(columns))
    return secret


def revoke_token(connection: Connection, name: str, now: datetime) -> None:
    token = _named(connection, name)
    connection.execute(tokens.update().where(tokens.c.id == token.id).values(revoked_at=now))


def _issue(now: datetime, lifetime: timedelta | None, bits: str | None) -> tuple[str, dict[str, object]]:
    secret = secret_from(bits or secrets.token_urlsafe(32))
    expires_at = None if lifetime is None else now + lifetime
    return secret, {"secret_hash": hash_secret(secret), "issued_at": now, "expires_at": expires_at}


def _named(connection: Connection, name: str) -> Token:
    unrevoked = {token.name: token for token in find_tokens(connection, tokens.c.revoked_at.is_(None))}
    if name in unrevoked:
        return unrevoked[name]
    near = get_close_matches(name, unrevoked, n=1)
    hint = f"did you mean {near[0]!r}?" if near else "see `update-receiver token list`"
    raise NotFound(f"no unrevoked token is named {name!r}; {hint}")
