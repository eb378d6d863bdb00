"""The upkeep that a receiver does by the clock: checking that clock, forgetting machines and pruning."""

import logging
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime, timedelta

from fastapi import APIRouter, FastAPI
from sqlalchemy import select

from protocol.duration import format_duration
from protocol.text import printable
from server_stub.fleet.machines import delete_if, silent_since
from server_stub.fleet.settings import Settings, load_settings
from server_stub.store.database import Database
from server_stub.store.tables import machines
from server_stub.upkeep.clock_errors import check_clock, describe_doubt
from server_stub.upkeep.prune import describe, prune
from server_stub.web.background import every
from server_stub.web.receiver import Receiver

log = logging.getLogger(__name__)

_EVERY = timedelta(minutes=10)
# Whatever its date, a report that has just had its 201 must be there to be read, and for a repeat to find.
_GRACE = timedelta(days=1)


class Upkeep:
    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._doubting = False

    def tick(self, receiver: Receiver) -> None:
        now = receiver.clock()
        sure = check_clock(receiver.database, now)
        if sure < now and not self._doubting:
            log.warning("%s", describe_doubt(sure))
        self._doubting = sure < now
        self._forget(receiver.database, sure)
        if deleted := prune(receiver.database, sure, self.stopping, _GRACE):
            log.info("%s", describe(deleted))

    def _forget(self, database: Database, now: datetime) -> None:
        with database.read() as connection:
            if not (silence := load_settings(connection).forget_after):
                return
            silent = silent_since(now - silence)
            gone = connection.execute(select(machines.c.id, machines.c.hostname).where(silent)).all()
        for id, hostname in gone:
            if not self.stopping.is_set() and delete_if(database, id, silent):
                log.info("Forgot %s, which was silent for %s.", printable(hostname), format_duration(silence))


def router(settings: Settings) -> APIRouter:
    pause = min(_EVERY, settings.forget_after / 8) if settings.forget_after else _EVERY

    @asynccontextmanager
    async def while_serving(app: FastAPI) -> AsyncIterator[None]:
        upkeep = Upkeep()
        async with every(max(pause.total_seconds(), 0.25), upkeep.tick)(app):
            try:
                yield
            finally:
                upkeep.stopping.set()

    return APIRouter(lifespan=while_serving)
