"""Making and ending badges. Like a token, a badge's secret is stored only as a hash."""

import secrets
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, select

from server_stub.fleet.tokens import hash_secret
from server_stub.problems import NotFound
from server_stub.store.rows import Rows
from server_stub.store.tables import badges

_SHOWN = {name: badges.c[name] for name in ("id", "tag", "created_at")}

BADGES = Rows(select(*_SHOWN.values()), _SHOWN, order=[badges.c.id])


def create_badge(
    connection: Connection, tag: str | None, now: datetime, bits: str | None = None
) -> dict[str, Any]:
    """The badge with its `url`, a path that cannot be shown again. That has `bits`, or new random ones."""
    secret = bits or secrets.token_urlsafe(32)
    added = badges.insert().values(tag=tag, created_at=now, secret_hash=hash_secret(secret))
    badge = connection.execute(added.returning(*_SHOWN.values())).one()
    return {**badge._asdict(), "url": path_of(secret)}


def path_of(secret: str) -> str:
    return f"/badge/{secret}.svg"


def delete_badge(connection: Connection, badge_id: int) -> None:
    if not connection.execute(badges.delete().where(badges.c.id == badge_id)).rowcount:
        raise NotFound(f"There is no badge {badge_id}.")


def tag_of(connection: Connection, secret: str) -> str | None:
    badge = connection.execute(
        select(badges.c.tag).where(badges.c.secret_hash == hash_secret(secret))
    ).first()
    if badge is None:
        raise NotFound("There is no such badge.")
    tag: str | None = badge.tag
    return tag
