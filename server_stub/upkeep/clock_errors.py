"""Correcting what the receiver stamped while its clock was wrong, where no later report will."""

from datetime import datetime

from sqlalchemy import select

from protocol.duration import rough_duration
from server_stub.fleet.believed_time import JUMP, PROBATION, follow_clock
from server_stub.fleet.redating import pull_back
from server_stub.fleet.tokens import find_tokens
from server_stub.store.database import Database
from server_stub.store.tables import machines, tokens


def check_clock(database: Database, now: datetime) -> datetime:
    """Gives the latest time that has surely come. Nothing may be deleted by a later one."""
    with database.write() as connection:
        believed = follow_clock(connection, now)
    if believed <= now:  # while the clock may be behind, what lies in its future may be right
        _pull_back_future(database, now, believed)
    return min(now, believed)


def describe_doubt(sure: datetime) -> str:
    return (
        f"The clock has jumped ahead, or the receiver was off. For {rough_duration(PROBATION)}, deleting "
        f"counts the time on from {sure:%Y-%m-%d %H:%M} UTC instead. If the clock is wrong, set it."
    )


def _pull_back_future(database: Database, now: datetime, believed: datetime) -> None:
    ahead = select(machines.c.id).where(machines.c.last_report_at > now + JUMP)
    with database.read() as connection:
        found = connection.scalars(ahead).all()
        early = find_tokens(connection, tokens.c.issued_at > now + JUMP)
    for id in found:
        with database.write() as connection:
            if connection.scalar(ahead.where(machines.c.id == id).with_for_update()):
                pull_back(connection, id, believed)
    for token in early:
        expires_at = token.expires_at and believed + (token.expires_at - token.issued_at)
        unrotated = tokens.update().where(tokens.c.secret_hash == token.secret_hash)
        with database.write() as connection:
            connection.execute(unrotated.values(issued_at=believed, expires_at=expires_at))
