"""Running exports when they are due, once, however many receivers there are and whenever they stop."""

import logging
from collections.abc import Callable
from datetime import datetime

from sqlalchemy import Connection, or_, select

from server_stub.clock import SKEW
from server_stub.exports.cron import next_due
from server_stub.exports.delivery import LATEST_RETRY, deliver
from server_stub.exports.history import attempt, keep
from server_stub.exports.saved import find_export
from server_stub.fleet.dates import JUMP
from server_stub.problems import DatabaseAway, NotFound
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.store.locks import alone
from server_stub.store.tables import exports, instances

log = logging.getLogger(__name__)

EVERY_SECONDS = 5


def run_due(receiver: Receiver) -> None:
    _each(receiver, _scheduled(receiver), _bring_back)
    if not (_due(receiver) or _unsent(receiver)):
        return
    with alone(receiver.database, "exports") as ours:
        if ours:  # and asked again, since another receiver may have done it meanwhile
            _each(receiver, _due(receiver), _run)
            _each(receiver, _unsent(receiver), deliver)


def _scheduled(receiver: Receiver) -> list[AnyRow]:
    scheduled = select(*exports.c["id", "schedule", "next_run_at"]).where(exports.c.next_run_at.is_not(None))
    with receiver.database.read() as connection:
        return list(connection.execute(scheduled))


def _bring_back(receiver: Receiver, export: AnyRow) -> None:
    """A due time that is not the next one was set by a clock that was ahead."""
    now = receiver.clock()
    if export.next_run_at > next_due(export.schedule, now + SKEW):
        unchanged = (exports.c[name] == value for name, value in export._asdict().items())
        with receiver.database.write() as connection:
            connection.execute(
                exports.update().where(*unchanged).values(next_run_at=next_due(export.schedule, now))
            )


def _due(receiver: Receiver) -> list[AnyRow]:
    due = select(exports).where(exports.c.next_run_at <= receiver.clock()).order_by(exports.c.id)
    with receiver.database.read() as connection:
        return list(connection.execute(due))


def _unsent(receiver: Receiver) -> list[AnyRow]:
    now = receiver.clock()
    due = or_(instances.c.send_at <= now, instances.c.send_at > now + LATEST_RETRY + SKEW)
    unsent = select(instances).where(due).order_by(instances.c.id)
    with receiver.database.read() as connection:
        return list(connection.execute(unsent))


def _each(receiver: Receiver, rows: list[AnyRow], work: Callable[[Receiver, AnyRow], None]) -> None:
    """One export's trouble must not hold up the others."""
    for row in rows:
        try:
            work(receiver, row)
        except NotFound:
            continue  # deleted meanwhile
        except DatabaseAway:
            raise
        except Exception:
            log.exception("An export failed and will be tried again")


def _run(receiver: Receiver, export: AnyRow) -> None:
    """The file and the next due time are one commit: a run that is cut off leaves the export due."""
    with attempt(receiver, export) as made, receiver.database.write() as connection:
        current = find_export(connection, export.id)
        if (current.version, current.next_run_at) != (export.version, export.next_run_at):
            return
        now = receiver.clock()
        sending = {"delivery": "pending", "send_at": now} if export.notify else {}
        if not _was_just_run(connection, export, now):
            keep(connection, export, made, created_at=now, due_at=export.next_run_at, **sending)
        # From now, not from the due time: the times that an outage covered would all give this same file.
        following = next_due(export.schedule, now)
        connection.execute(exports.update().where(exports.c.id == export.id).values(next_run_at=following))


def _was_just_run(connection: Connection, export: AnyRow, now: datetime) -> bool:
    """A clock that is set back passes a due time twice."""
    same = instances.c.export_id == export.id, instances.c.due_at == export.next_run_at
    lately = instances.c.created_at.between(now - JUMP, now + JUMP)
    return connection.scalar(select(instances.c.id).where(*same, lately).limit(1)) is not None
