"""The status rule as SQL, so that the database can filter, sort and count by it."""

from datetime import datetime

from sqlalchemy import ColumnElement, Connection, case

from server_stub.fleet.settings import load_settings
from server_stub.store.tables import machines


def machine_status(connection: Connection, now: datetime) -> ColumnElement[str]:
    """Of a row of `machines`. A test holds it equal to `protocol.status_of`."""
    return case(
        (machines.c.last_report_at <= now - load_settings(connection).stale_after, "stale"),
        (machines.c.has_security, "security"),
        (machines.c.total_updates > 0, "updates"),
        else_="ok",
    )


def trouble_rank(status: ColumnElement[str]) -> ColumnElement[int]:
    """Sorts trouble first: security, stale, a failed check, updates, ok."""
    by_check = case((machines.c.check_failed, 2), (machines.c.total_updates > 0, 3), else_=4)
    return case({"security": 0, "stale": 1}, value=status, else_=by_check)
