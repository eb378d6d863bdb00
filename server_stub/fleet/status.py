"""The status rule as SQL, so that the database can filter, sort and count by it."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Connection, case

from server_stub.fleet.machines import CLONED
from server_stub.fleet.settings import load_settings
from server_stub.store.columns import AnyRow
from server_stub.store.tables import machines, pending_updates

FLAGS = ("exploited", "check_failed", "cloned")  # what stands beside a status
SECURITY = (pending_updates.c.type == "security") | (pending_updates.c.priority == "critical")
_CLOCK_SKEW = timedelta(minutes=1)  # between receivers


def machine_status(connection: Connection, now: datetime) -> ColumnElement[str]:
    """Of a row of `machines`. A test holds it equal to `protocol.status_of`."""
    earliest, latest = recent(now, load_settings(connection).stale_after)
    return case(
        ((machines.c.last_report_at <= earliest) | (machines.c.last_report_at > latest), "stale"),
        (machines.c.has_security, "security"),
        (machines.c.total_updates > 0, "updates"),
        else_="ok",
    )


def recent(now: datetime, stale_after: timedelta) -> tuple[datetime, datetime]:
    """The arrivals that are not stale. One in the future was timed by a wrong clock, and has no known age."""
    return now - stale_after, now + max(stale_after, _CLOCK_SKEW)


def counted_as(status: str, check_failed: bool, cloned: bool, exploited: bool = False) -> str:
    """Where each machine is in one count, any of these flags keeps it out of `ok`."""
    if status != "ok":
        return status
    return "exploited" if exploited else "check_failed" if check_failed else "cloned" if cloned else "ok"


def machine_counted_as(connection: Connection, now: datetime) -> ColumnElement[str]:
    """`counted_as`, of a row of `machines`, without `exploited`, which history does not keep."""
    status = machine_status(connection, now)
    return case(
        (status != "ok", status), (machines.c.check_failed, "check_failed"), (CLONED, "cloned"), else_="ok"
    )


def tally(fleet: Iterable[AnyRow]) -> str:
    """`2 security, 1 check failed, 5 ok`, from rows with `status`, `check_failed` and perhaps more flags."""
    counts = Counter(
        counted_as(
            row.status, row.check_failed, getattr(row, "cloned", False), getattr(row, "exploited", False)
        )
        for row in fleet
    )
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items())


def trouble_rank(status: ColumnElement[str]) -> ColumnElement[int]:
    """Sorts trouble first: exploited, security, stale, a failed check or a clone, updates, ok."""
    by_check = case((machines.c.check_failed | CLONED, 2), (machines.c.total_updates > 0, 3), else_=4)
    by_status = case({"security": 0, "stale": 1}, value=status, else_=by_check)
    return case((machines.c.exploited, -1), else_=by_status)
