"""The status rule as SQL, so that the database can filter, sort and count by it."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, case

from server_stub.fleet.settings import load_settings
from server_stub.store.columns import AnyRow
from server_stub.store.tables import machines


def machine_status(connection: Connection, now: datetime) -> ColumnElement[str]:
    """Of a row of `machines`. A test holds it equal to `protocol.status_of`."""
    return case(
        (machines.c.last_report_at <= now - load_settings(connection).stale_after, "stale"),
        (machines.c.has_security, "security"),
        (machines.c.total_updates > 0, "updates"),
        else_="ok",
    )


def counted_as(status: str, check_failed: bool) -> str:
    """Where each machine is in one count, a failed check keeps it out of `ok`."""
    return "check_failed" if status == "ok" and check_failed else status


def machine_counted_as(connection: Connection, now: datetime) -> ColumnElement[str]:
    """`counted_as`, of a row of `machines`."""
    status = machine_status(connection, now)
    return case(((status == "ok") & machines.c.check_failed, "check_failed"), else_=status)


def tally(fleet: Iterable[AnyRow]) -> str:
    """`2 security, 1 check failed, 5 ok`, from rows with `status` and `check_failed`."""
    counts = Counter(counted_as(row.status, row.check_failed) for row in fleet)
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items())


def trouble_rank(status: ColumnElement[str]) -> ColumnElement[int]:
    """Sorts trouble first: security, stale, a failed check, updates, ok."""
    by_check = case((machines.c.check_failed, 2), (machines.c.total_updates > 0, 3), else_=4)
    return case({"security": 0, "stale": 1}, value=status, else_=by_check)
