"""Deleting history that is older than `--keep`, in transactions too short to hold up a report."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, exists, func, select

from server_stub.fleet.findings import OPEN
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.database import Database
from server_stub.store.locks import alone
from server_stub.store.settings import load_settings
from server_stub.store.tables import bodies, findings, machines, patches, places, reports

_MACHINES_AT_ONCE = 200
_ROWS_AT_ONCE = 500


def prune(
    database: Database,
    now: datetime,
    stopping: threading.Event | None = None,
    grace: timedelta = timedelta(0),
) -> Counter[str] | None:
    """How many `reports` and `updates` it deleted, or None if another process is pruning.
    Reports that arrived within `grace`, or within `--keep` if that is shorter, stay."""
    with alone(database, "prune") as ours:
        if not ours:
            return None
        deleted: Counter[str] = Counter()
        for kind, count in _steps(database, now, grace):
            deleted.update({kind: count} if kind in ("reports", "updates") else {})
            if stopping and stopping.is_set():
                break
        return deleted


def describe(deleted: Counter[str]) -> str:
    return f"Pruned reports: {deleted['reports']}, resolved updates: {deleted['updates']}."


def _steps(database: Database, now: datetime, grace: timedelta) -> Iterator[tuple[str, int]]:
    with database.read() as connection:
        settings = load_settings(connection)
        cutoff = now - settings.keep
        fleet = connection.scalars(select(machines.c.id).order_by(machines.c.id)).all()
    for group in portions(fleet, _MACHINES_AT_ONCE):
        old = _old_reports(group, cutoff).where(reports.c.received_at <= max(cutoff, now - grace))
        for count in _in_portions(database, old, _delete_reports):
            yield "reports", count
        for count in _in_portions(database, _old_findings(group, cutoff), _delete_findings):
            yield "updates", count
    for kept, keep in (
        (patches.c.due_at.is_(None), settings.keep),
        (patches.c.due_at.is_not(None), settings.keep_patched),
    ):
        old = select(patches.c.id).where(kept, patches.c.fixed_at < now - keep)
        for count in _in_portions(database, old, _delete_patches):
            yield "patches", count


def _old_reports(group: Sequence[int], cutoff: datetime) -> AnySelect:
    """A machine's last report before the cut-off stays: it is the status with which the kept period
    starts. So does its current report, even where a late one has come to share its date."""
    later = reports.alias()
    replaced = exists().where(
        later.c.machine_id == reports.c.machine_id,
        later.c.dated_at.between(reports.c.dated_at, cutoff),
        later.c.id > reports.c.id,
    )
    current = select(machines.c.report_id).where(machines.c.id == reports.c.machine_id).scalar_subquery()
    old = reports.c.machine_id.in_(group), reports.c.dated_at <= cutoff, reports.c.id != current, replaced
    return select(*reports.c["id", "machine_id", "body_id"]).where(*old)


def _old_findings(group: Sequence[int], cutoff: datetime) -> AnySelect:
    old = findings.c.machine_id.in_(group), findings.c.resolved_at < cutoff, findings.c.closed
    return select(findings.c.id).where(*old)


def _in_portions(
    database: Database, old: AnySelect, delete: Callable[[Connection, Sequence[AnyRow]], None]
) -> Iterator[int]:
    """What is old stays old, so the search needs no lock."""
    while True:
        with database.read() as connection:
            rows = connection.execute(old.limit(_ROWS_AT_ONCE)).all()
        if not rows:
            return
        with database.write_in_passing() as connection:
            delete(connection, rows)
        yield len(rows)


def _delete_reports(connection: Connection, rows: Sequence[AnyRow]) -> None:
    connection.execute(reports.delete().where(reports.c.id.in_([row.id for row in rows])))
    unused = ~exists().where(reports.c.body_id == bodies.c.id)
    connection.execute(bodies.delete().where(bodies.c.id.in_({row.body_id for row in rows}), unused))
    of_reports, of_places = (
        select(func.coalesce(func.sum(table.c.size), 0))
        .where(table.c.machine_id == machines.c.id)
        .scalar_subquery()
        for table in (reports, places)
    )
    theirs = machines.update().where(machines.c.id.in_({row.machine_id for row in rows}))
    connection.execute(theirs.values(stored_bytes=of_reports + of_places))


def _delete_findings(connection: Connection, rows: Sequence[AnyRow]) -> None:
    """One may have been opened again since it was found."""
    connection.execute(findings.delete().where(findings.c.id.in_([row.id for row in rows]), ~OPEN))


def _delete_patches(connection: Connection, rows: Sequence[AnyRow]) -> None:
    connection.execute(patches.delete().where(patches.c.id.in_([row.id for row in rows])))
