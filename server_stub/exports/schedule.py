"""Running exports when they are due, once, however many receivers there are and whenever they stop."""

import logging
from collections.abc import Callable

from sqlalchemy import select

from server_stub.exports.cron import next_due
from server_stub.exports.delivery import deliver
from server_stub.exports.history import attempt, keep
from server_stub.exports.saved import find_export
from server_stub.exports.tables import exports, instances
from server_stub.problems import DatabaseAway, NotFound
from server_stub.store.columns import AnyRow
from server_stub.store.locks import alone
from server_stub.web.receiver import Receiver

log = logging.getLogger(__name__)

EVERY_SECONDS = 5


def run_due(receiver: Receiver) -> None:
    if not (_due(receiver) or _unsent(receiver)):
        return
    with alone(receiver.database, "exports") as ours:
        if ours:  # and asked again, since another receiver may have done it meanwhile
            _each(receiver, _due(receiver), _run)
            _each(receiver, _unsent(receiver), deliver)


def _due(receiver: Receiver) -> list[AnyRow]:
    due = select(exports).where(exports.c.next_run_at <= receiver.clock()).order_by(exports.c.id)
    with receiver.database.read() as connection:
        return list(connection.execute(due))


def _unsent(receiver: Receiver) -> list[AnyRow]:
    unsent = select(instances).where(instances.c.send_at <= receiver.clock()).order_by(instances.c.id)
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
        current = find_export(connection, export.id, lock=True)
        if (current.version, current.next_run_at) != (export.version, export.next_run_at):
            return
        now = receiver.clock()
        sending = {"delivery": "pending", "send_at": now} if export.notify else {}
        keep(connection, export, made, created_at=now, due_at=export.next_run_at, **sending)
        # From now, not from the due time: the times that an outage covered would all give this same file.
        following = next_due(export.schedule, now)
        connection.execute(exports.update().where(exports.c.id == export.id).values(next_run_at=following))
