"""Keeping the findings up to the reports and the feeds, and telling when they are not."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from threading import Event, Lock

from sqlalchemy import select, union

from server_stub.clock import Clock
from server_stub.ecosystems import feed_of
from server_stub.feeds.sources import SCORES
from server_stub.findings.matching import match_images, match_packages
from server_stub.findings.needs import NEW_EDITION, UNSETTLED, is_behind, releases
from server_stub.findings.rating import rate, renew_scores
from server_stub.findings.settling import settle
from server_stub.fleet.exceptions import note_kev
from server_stub.fleet.findings import open_with
from server_stub.receiver import Receiver
from server_stub.store.database import Database
from server_stub.store.locks import alone, in_turn
from server_stub.store.tables import feeds, findings, fix_advisories, fixes, inventories, machines, places

_PATIENCE_SECONDS = 5


def catch_up(database: Database, clock: Clock) -> None:
    """For a command that has changed a feed."""
    with in_turn(database, "matching"):
        _work(database, clock, Event())


def _work(database: Database, clock: Clock, stopping: Event) -> None:
    """Each step is on disk when it ends, and says what the next needs. So any process can go on."""
    while not stopping.is_set() and (
        _take_up_feed(database, clock())
        or match_packages(database)
        or match_images(database)
        or rate(database)
        or settle(database)
    ):
        pass


def _take_up_feed(database: Database, now: datetime) -> bool:
    with database.read() as connection:
        if not (feed := connection.execute(select(*feeds.c["name", "edition"]).where(NEW_EDITION)).first()):
            return False
        described = [release for release in releases(connection) if feed_of(release) == feed.name]
    if feed.name in SCORES:
        renew_scores(database, feed.name)
    with database.write() as connection:
        if feed.name not in SCORES:
            due = fixes.c.release.in_(described) | fixes.c.id.in_(select(fix_advisories.c.fix_id))
            connection.execute(fixes.update().where(due).values(matched=False, rated=False))
            having = select(places.c.machine_id).where(
                places.c.inventory_id == inventories.c.id, inventories.c.release.in_(described)
            )
            waiting = select(findings.c.machine_id).where(open_with(select(fixes.c.id).where(due)))
            theirs = machines.update().where(~UNSETTLED, machines.c.id.in_(union(having, waiting)))
            connection.execute(theirs.values(unsettled_since=now))
        elif feed.name == "kev":
            note_kev(connection)
        connection.execute(
            feeds.update().where(feeds.c.name == feed.name).values(matched_edition=feed.edition)
        )
    return True


class Matching:
    """A receiver's thread for this work."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._thread, self._lock = ThreadPoolExecutor(1, "matching"), Lock()
        self._next: Future[None] | None = None
        self._busy_since: float | None = None

    @property
    def patience(self) -> float:
        """The seconds for which `ask` is worth waiting for. None are, while a backlog is worked off."""
        now = time.monotonic()
        return max(_PATIENCE_SECONDS - (now - (self._busy_since or now)), 0)

    def ask(self) -> Future[None]:
        """Done when all that is stored by now is matched, or another process is at it."""
        with self._lock:
            if not self._next or self._next.running() or self._next.done():
                self._next = self._thread.submit(self._catch_up)
            return self._next

    def tick(self, _: Receiver) -> None:
        self.ask().result()

    def _catch_up(self) -> None:
        receiver, self._busy_since = self._receiver, time.monotonic()
        try:
            with receiver.database.read() as connection:
                if not is_behind(connection):
                    return
            with alone(receiver.database, "matching") as ours:
                if ours:
                    _work(receiver.database, receiver.clock, receiver.stopping)
        finally:
            self._busy_since = None
