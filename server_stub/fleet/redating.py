"""Moving the dates in a machine's history that a wrong clock has given. Lock the machine's row first."""

from datetime import datetime, timedelta

from sqlalchemy import BigInteger, Column, ColumnElement, Connection, func, select, type_coerce

from server_stub.store.tables import machines, pending_updates, reports

_ARRIVED_AND_MADE = reports.c["received_at", "timestamp"], machines.c["last_report_at", "checked_at"]
_OF_UPDATES = pending_updates.c["first_seen_at", "resolved_at"]
_OF_MACHINE = machines.c["created_at", "last_report_at", "dated_at", "cloned_at", "turns_since"]


def pull_back(connection: Connection, machine_id: int, limit: datetime) -> None:
    """Every time of the machine that is later than `limit` becomes `limit`. But an arrival becomes its
    report's timestamp where history believes that, or the gap would pass for a host clock that is behind."""
    for arrival, made in _ARRIVED_AND_MADE:
        _set(connection, machine_id, arrival, made, arrival > limit, made == made.table.c.dated_at)
    for column in (*reports.c["dated_at", "received_at"], *_OF_UPDATES, *_OF_MACHINE):
        _set(connection, machine_id, column, limit, column > limit)
    note_changed_history(connection, machine_id)


def push_forward(connection: Connection, machine_id: int, arrived_since: datetime, by: timedelta) -> None:
    """Dates the reports that have arrived since then later, and with them what they found and resolved."""

    def later(column: Column[datetime]) -> ColumnElement[int]:
        return type_coerce(column, BigInteger) + by // timedelta(microseconds=1)

    own, moved = reports.c.machine_id == machine_id, reports.c.received_at >= arrived_since
    before = connection.scalar(select(func.max(reports.c.dated_at)).where(own, ~moved))
    _set(connection, machine_id, reports.c.dated_at, later(reports.c.dated_at), moved)
    for column in _OF_UPDATES:
        _set(
            connection, machine_id, column, later(column), column > before if before else column.is_not(None)
        )
    note_changed_history(connection, machine_id)


def note_changed_history(connection: Connection, machine_id: int) -> None:
    """The totals otherwise take it that history only grows at its end."""
    _set(connection, machine_id, machines.c.history_version, machines.c.history_version + 1)


def _set(
    connection: Connection,
    machine_id: int,
    column: Column[datetime],
    value: object,
    *only: ColumnElement[bool],
) -> None:
    owner = machines.c.id if column.table is machines else column.table.c.machine_id
    connection.execute(column.table.update().where(owner == machine_id, *only).values({column: value}))
