"""Deleting history that is older than `--keep`, in transactions too short to hold up a report."""

import logging
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from datetime import datetime, timedelta

from fastapi import APIRouter, FastAPI
from sqlalchemy import Connection, exists, select

from server_stub.fleet.settings import load_settings
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.database import Database
from server_stub.store.locks import alone
from server_stub.store.tables import bodies, machines, pending_updates, reports
from server_stub.web.background import every
from server_stub.web.receiver import Receiver

log = logging.getLogger(__name__)

_EVERY_SECONDS = 600
_MACHINES_AT_ONCE = 200
_ROWS_AT_ONCE = 500
# Whatever its date, a report that has just had its 201 must be there to be read, and for a repeat to find.
_GRACE = timedelta(days=1)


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
            deleted[kind] += count
            if stopping and stopping.is_set():
                break
        return deleted


def describe(deleted: Counter[str]) -> str:
    return f"Pruned reports: {deleted['reports']}, resolved updates: {deleted['updates']}."


def _steps(database: Database, now: datetime, grace: timedelta) -> Iterator[tuple[str, int]]:
    with database.read() as connection:
        cutoff = now - load_settings(connection).keep
        fleet = connection.scalars(select(machines.c.id).order_by(machines.c.id)).all()
    for start in range(0, len(fleet), _MACHINES_AT_ONCE):
        group = fleet[start : start + _MACHINES_AT_ONCE]
        old = _old_reports(group, cutoff).where(reports.c.received_at <= max(cutoff, now - grace))
        for count in _in_portions(database, old, _delete_reports):
            yield "reports", count
        for count in _in_portions(database, _old_updates(group, cutoff), _delete_updates):
            yield "updates", count


def _old_reports(group: Sequence[int], cutoff: datetime) -> AnySelect:
    """A machine's last report before the cut-off stays: it is the status with which the kept period
    starts. So the current report always stays."""
    later = reports.alias()
    replaced = exists().where(
        later.c.machine_id == reports.c.machine_id,
        later.c.dated_at.between(reports.c.dated_at, cutoff),
        later.c.id > reports.c.id,
    )
    old = reports.c.machine_id.in_(group), reports.c.dated_at <= cutoff, replaced
    return select(*reports.c["id", "machine_id", "body_id"]).where(*old)


def _old_updates(group: Sequence[int], cutoff: datetime) -> AnySelect:
    old = pending_updates.c.machine_id.in_(group), pending_updates.c.resolved_at < cutoff
    return select(*pending_updates.c["id", "machine_id"]).where(*old)


def _in_portions(
    database: Database, old: AnySelect, delete: Callable[[Connection, Sequence[AnyRow]], None]
) -> Iterator[int]:
    """What is old stays old, so the search needs no lock."""
    while True:
        with database.read() as connection:
            rows = connection.execute(old.limit(_ROWS_AT_ONCE)).all()
        if not rows:
            return
        started = time.monotonic()
        with database.write() as connection:
            theirs = select(machines.c.id).where(machines.c.id.in_({row.machine_id for row in rows}))
            connection.execute(theirs.order_by(machines.c.hostname_key).with_for_update()).all()
            delete(connection, rows)
        # SQLite has no queue for its lock: without a pause, a waiting writer might never find it free.
        time.sleep(min(time.monotonic() - started, 1))
        yield len(rows)


def _delete_reports(connection: Connection, rows: Sequence[AnyRow]) -> None:
    connection.execute(reports.delete().where(reports.c.id.in_([row.id for row in rows])))
    unused = ~exists().where(reports.c.body_id == bodies.c.id)
    connection.execute(bodies.delete().where(bodies.c.id.in_({row.body_id for row in rows}), unused))


def _delete_updates(connection: Connection, rows: Sequence[AnyRow]) -> None:
    connection.execute(pending_updates.delete().where(pending_updates.c.id.in_([row.id for row in rows])))


@asynccontextmanager
async def _while_serving(app: FastAPI) -> AsyncIterator[None]:
    stopping = threading.Event()

    def job(receiver: Receiver) -> None:
        if deleted := prune(receiver.database, receiver.clock(), stopping, _GRACE):
            log.info("%s", describe(deleted))

    async with every(_EVERY_SECONDS, job)(app):
        try:
            yield
        finally:
            stopping.set()


router = APIRouter(lifespan=_while_serving)
