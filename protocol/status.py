"""The rule that turns a machine's current report into its status."""

from datetime import timedelta
from typing import Literal

Status = Literal["security", "updates", "ok", "stale"]

STALE_AFTER = timedelta(hours=25)


def status_of(
    *,
    has_security: bool,
    total_updates: int,
    age: timedelta = timedelta(0),
    stale_after: timedelta = STALE_AFTER,
) -> Status:
    """`age` is the time since the report arrived, by the receiver's clock."""
    if age >= stale_after:
        return "stale"
    if has_security:
        return "security"
    return "updates" if total_updates > 0 else "ok"
