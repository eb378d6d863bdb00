"""How much one token may make the receiver keep."""

from dataclasses import dataclass

from sqlalchemy import Connection, func, select

from protocol.text import plural
from server_stub.problems import Problem
from server_stub.store.database import Database
from server_stub.store.tables import machines


@dataclass(frozen=True)
class TokenLimits:
    machines: int = 25_000
    megabytes: int = 20_000

    @property
    def bytes(self) -> int:
        return self.megabytes * 1_000_000


DEFAULT_LIMITS = TokenLimits()


class OverLimit(Problem):
    """Answered with 429 and a long wait, on which every release of the agent keeps its report and stops."""

    seconds = 3600


def too_many_machines(limits: TokenLimits) -> OverLimit:
    return OverLimit(
        f"This token has reached its limit of {plural(limits.machines, 'machine')}. On the receiver, delete "
        "those that are gone with `update-receiver machine delete`, or raise `serve --token-machines`."
    )


def too_many_bytes(limits: TokenLimits) -> OverLimit:
    return OverLimit(
        f"This token's machines have reached their limit of {limits.megabytes} MB of stored reports. On the "
        "receiver, delete machines, lower `serve --keep`, or raise `serve --token-megabytes`."
    )


def machines_of(connection: Connection, token_id: int) -> int:
    """With those that this transaction is creating. It reads only an index."""
    return connection.execute(select(func.count()).where(machines.c.token_id == token_id)).scalar_one()


def may_have_too_many(connection: Connection, limits: TokenLimits) -> bool:
    """No id is used twice. Counting for each new machine would make a fleet's first day quadratic."""
    return (connection.scalar(select(func.max(machines.c.id))) or 0) > limits.machines


def bytes_of(database: Database, token_id: int) -> int:
    stored = select(func.sum(machines.c.stored_bytes)).where(machines.c.token_id == token_id)
    with database.read() as connection:
        return int(connection.scalar(stored) or 0)
