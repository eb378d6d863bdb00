"""The status rule as SQL, so that the database can filter, sort and count by it."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, case, false

from server_stub.clock import SKEW
from server_stub.fleet.findings import EXPLOITED
from server_stub.fleet.machines import CLONED
from server_stub.store.columns import AnyRow
from server_stub.store.settings import load_settings
from server_stub.store.tables import machines

STATES = ("exploited", "security", "stale", "check_failed", "cloned", "updates", "ok")  # the worst first
FLAGS = ("exploited", "check_failed", "cloned")  # what stands beside a status


def machine_status(connection: Connection, now: datetime) -> ColumnElement[str]:
    """Of a row of `machines`. A test holds it equal to `protocol.status_of`."""
    stale_after = load_settings(connection).stale_after
    # An arrival in the future was timed by a wrong clock, and has no known age.
    earliest, latest = now - stale_after, now + max(stale_after, SKEW)
    return case(
        ((machines.c.last_report_at <= earliest) | (machines.c.last_report_at > latest), "stale"),
        (machines.c.has_security, "security"),
        (machines.c.total_updates > 0, "updates"),
        else_="ok",
    )


def counted_as(status: str, machine: object) -> str:
    """Where each machine is in one count, any of its flags keeps it out of `ok`."""
    return next((flag for flag in FLAGS if status == "ok" and getattr(machine, flag, False)), status)


def machine_counted_as(connection: Connection, now: datetime) -> ColumnElement[str]:
    """`counted_as`, of a row of `machines`, without `exploited`, which history does not keep."""
    status = machine_status(connection, now)
    return case(
        (status != "ok", status), (machines.c.check_failed, "check_failed"), (CLONED, "cloned"), else_="ok"
    )


def tally(fleet: Iterable[AnyRow]) -> str:
    """`2 security, 1 check failed, 5 ok`, from rows with `status`, `check_failed` and perhaps more flags."""
    counts = Counter(counted_as(row.status, row) for row in fleet)
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items())


def trouble_rank(status: ColumnElement[str], *, exploited: bool = True) -> ColumnElement[int]:
    """The place of a machine's worst state in `STATES`."""
    worst = {
        "exploited": EXPLOITED if exploited else false(),
        **{name: status == name for name in ("security", "stale")},
        "check_failed": machines.c.check_failed,
        "cloned": CLONED,
        "updates": machines.c.total_updates > 0,
    }
    return case(*((holds, STATES.index(name)) for name, holds in worst.items()), else_=STATES.index("ok"))
