"""How much one token may make the receiver keep."""

from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, func, select

from protocol.text import plural
from server_stub.problems import Problem
from server_stub.store.tables import machines


@dataclass(frozen=True)
class TokenLimits:
    machines: int = 25_000
    megabytes: int = 20_000


DEFAULT_LIMITS = TokenLimits()

_OWNED = machines.c.token_id == bindparam("token")
_MACHINES, _BYTES = (select(one).where(_OWNED) for one in (func.count(), func.sum(machines.c.stored_bytes)))


class OverLimit(Problem):
    """Answered with 429 and a long wait, on which every release of the agent keeps its report and stops."""

    seconds = 3600


def check_machines(connection: Connection, token_id: int, limits: TokenLimits) -> None:
    """Before the token gets another."""
    if connection.execute(_MACHINES, {"token": token_id}).scalar_one() >= limits.machines:
        raise OverLimit(
            f"This token has reached its limit of {plural(limits.machines, 'machine')}. On the receiver, "
            "delete those that are gone with `update-receiver machine delete`, "
            "or raise `serve --token-machines`."
        )


def check_bytes(connection: Connection, token_id: int, limits: TokenLimits) -> None:
    """A machine's `stored_bytes` are the sum of the estimated `size` of its reports and its places."""
    if (connection.scalar(_BYTES, {"token": token_id}) or 0) >= limits.megabytes * 1_000_000:
        raise OverLimit(
            f"This token's machines have reached their limit of {limits.megabytes} MB of stored reports. "
            "On the receiver, delete machines, lower `serve --keep`, or raise `serve --token-megabytes`."
        )
