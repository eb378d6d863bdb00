"""The upkeep that a receiver does by the clock: checking that clock, forgetting machines and pruning."""

import logging
from datetime import datetime, timedelta

from sqlalchemy import select

from protocol.duration import format_duration
from protocol.text import printable
from server_stub.findings.sweep import sweep
from server_stub.fleet.dates import check_clock, describe_doubt
from server_stub.fleet.machines import ACTIVE, delete_if, silent_since
from server_stub.receiver import Receiver
from server_stub.store.settings import Settings, load_settings
from server_stub.store.tables import machines
from server_stub.upkeep.prune import describe, prune

log = logging.getLogger(__name__)

_EVERY = timedelta(minutes=10)
# Whatever its date, a report that has just had its 201 must be there to be read, and for a repeat to find.
_GRACE = timedelta(days=1)


class Upkeep:
    def __init__(self) -> None:
        self._doubting = False

    def tick(self, receiver: Receiver) -> None:
        now = receiver.clock()
        sure = check_clock(receiver.database, now)
        if sure < now and not self._doubting:
            log.warning("%s", describe_doubt(sure))
        self._doubting = sure < now
        self._forget(receiver, sure)
        if deleted := prune(receiver.database, sure, receiver.stopping, _GRACE):
            log.info("%s", describe(deleted))
        sweep(receiver.database)

    def _forget(self, receiver: Receiver, now: datetime) -> None:
        database = receiver.database
        with database.read() as connection:
            if not (silence := load_settings(connection).forget_after):
                return
            silent = silent_since(now - silence) & ACTIVE
            gone = connection.execute(select(machines.c.id, machines.c.hostname).where(silent)).all()
        for id, hostname in gone:
            if not receiver.stopping.is_set() and delete_if(database, id, silent, keep_proof=True):
                log.info("Forgot %s, which was silent for %s.", printable(hostname), format_duration(silence))


def pause_for(settings: Settings) -> float:
    return max(min(_EVERY, settings.forget_after / 8 or _EVERY).total_seconds(), 0.25)
