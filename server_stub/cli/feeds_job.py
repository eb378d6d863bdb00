"""The work of `serve --feeds`. A child process fetches each feed, and takes its memory with it."""

import logging
import time
from datetime import timedelta

from protocol.text import printable
from server_stub.children import start_child
from server_stub.cli import feeds_child
from server_stub.cli.staggered import Staggered
from server_stub.feeds import state
from server_stub.feeds.schedule import Needs, Schedule, needed_feeds, put_off
from server_stub.feeds.sources import address_of
from server_stub.findings.needs import needs_of
from server_stub.problems import Problem
from server_stub.receiver import Receiver
from server_stub.store.locks import alone

log = logging.getLogger(__name__)

PAUSE_SECONDS = 2
_DEADLINE_SECONDS = 2 * 3600
_AFTER_A_CRASH = timedelta(hours=1)


class FeedsJob:
    def __init__(self, receiver: Receiver, db: str | None) -> None:
        self._receiver, self._db = receiver, db
        self._schedule, self._fetches = Schedule(), Staggered(self._update)
        self._needs = Needs()
        self._next_look = 0.0

    def tick(self, receiver: Receiver) -> None:
        """It goes on looking for as long as a slow feed keeps the lock with this receiver."""
        with alone(receiver.database, "feeds") as mine:
            try:
                while mine and not receiver.stopping.is_set():
                    for name in self._due():
                        if not receiver.stopping.is_set():
                            self._fetches.start(name)
                    if not self._fetches.running:
                        break
                    receiver.stopping.wait(PAUSE_SECONDS)
            finally:
                self._fetches.finish()

    def _due(self) -> list[str]:
        if time.monotonic() < self._next_look:
            return []
        started, now, running = time.thread_time(), self._receiver.clock(), self._fetches.running
        with self._receiver.database.read() as connection:
            self._needs = needs = needs_of(connection)
            wanted = [name for name in needed_feeds(connection, needs) if name not in running]
            errors = {feed.name: feed.error for feed in state.kept(connection, wanted)}
            due = [
                name
                for name in wanted
                if self._schedule.is_due(connection, name, needs.records_of(name), now)
            ]
        # A large fleet is asked less often, so that this takes a hundredth of a core.
        self._next_look = time.monotonic() + 100 * (time.thread_time() - started)
        return [name for name in due if _is_set_up(self._receiver, name, errors[name])]

    def _update(self, name: str) -> None:
        receiver, database = self._receiver, self._receiver.database
        db = str(database.path.resolve()) if database.path else self._db
        status, output = self._run_child([db, name, self._needs.records_of(name)])
        for line in output.splitlines():
            log.log(logging.WARNING if status else logging.INFO, "%s", printable(line))
        if status not in (0, feeds_child.EXPLAINED) and not receiver.stopping.is_set():
            cause = (
                f"the process that updates the {name} feed ended with status {status}; see the receiver's log"
            )
            log.warning("%s", cause)
            with database.read() as connection:
                failures = state.failures_of(connection, name)  # the child has counted this one
            put_off(database, name, receiver.clock(), failures or 1, _AFTER_A_CRASH, error=cause)

    def _run_child(self, task: list[object]) -> tuple[int, str]:
        end = time.monotonic() + _DEADLINE_SECONDS
        with start_child(feeds_child.__name__, task) as child:
            assert child.stdout
            while child.poll() is None:
                if self._receiver.stopping.wait(0.1) or time.monotonic() > end:
                    child.kill()
                    child.wait()
            return child.returncode, child.stdout.read().decode(errors="replace")


def _is_set_up(receiver: Receiver, name: str, last_error: str | None) -> bool:
    """A missing key is no failed try: after a restart with the key, there is nothing to wait for."""
    try:
        return bool(address_of(name))
    except Problem as problem:
        if str(problem) != last_error:
            log.warning("%s", problem)
            with receiver.database.write() as connection:
                state.save(connection, name, error=str(problem))
        return False
