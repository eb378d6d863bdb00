"""Browser sessions and one-time sign-in codes. Each stands for a token's secret, and ends with it."""

import secrets
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Connection, Table, select

from server_stub.fleet.dates import JUMP, trusted_time
from server_stub.fleet.tokens import Token, find_tokens, hash_secret, token_with
from server_stub.store.tables import sessions, sign_in_codes, tokens

SESSION_LIFETIME = timedelta(days=30)
CODE_LIFETIME = timedelta(hours=1)


def start_session(connection: Connection, token: Token, now: datetime) -> str:
    """Gives the cookie's value, which is stored nowhere."""
    return _issue(connection, sessions, token.secret_hash, now, SESSION_LIFETIME)


def session_token(connection: Connection, cookie: str, now: datetime) -> Token | None:
    live = select(sessions.c.token_hash).where(
        sessions.c.hash == hash_secret(cookie), _is_live(sessions, now, SESSION_LIFETIME)
    )
    return next(iter(find_tokens(connection, tokens.c.secret_hash == live.scalar_subquery())), None)


def end_session(connection: Connection, cookie: str) -> None:
    connection.execute(sessions.delete().where(sessions.c.hash == hash_secret(cookie)))


def sign_in_link(connection: Connection, url: str, token_secret: str, now: datetime) -> str:
    """A link that signs one browser in to the receiver at `url`."""
    code = _issue(connection, sign_in_codes, hash_secret(token_secret), now, CODE_LIFETIME)
    return f"{url}/login?code={code}"


def redeem_code(connection: Connection, code: str, now: datetime) -> Token | None:
    used = sign_in_codes.delete().where(
        sign_in_codes.c.hash == hash_secret(code), _is_live(sign_in_codes, now, CODE_LIFETIME)
    )
    token_hash = connection.scalar(used.returning(sign_in_codes.c.token_hash))
    return token_with(connection, token_hash) if token_hash else None


def _is_live(table: Table, now: datetime, lifetime: timedelta) -> ColumnElement[bool]:
    """One that a clock far ahead has issued would otherwise last until that time comes."""
    return (table.c.expires_at > now) & (table.c.expires_at <= now + lifetime + JUMP)


def _issue(
    connection: Connection, table: Table, token_hash: bytes, now: datetime, lifetime: timedelta
) -> str:
    secret = secrets.token_urlsafe(32)
    connection.execute(table.delete().where(table.c.expires_at <= min(now, trusted_time(connection) or now)))
    connection.execute(
        table.insert().values(hash=hash_secret(secret), token_hash=token_hash, expires_at=now + lifetime)
    )
    return secret
