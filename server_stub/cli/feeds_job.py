"""The work of `serve --feeds`. A child process fetches each feed, and takes its memory with it."""

import json
import logging
import subprocess
import sys
import threading
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from pathlib import Path

from fastapi import APIRouter, FastAPI

from protocol.text import printable
from server_stub.cli import feeds_child
from server_stub.feeds import state
from server_stub.feeds.schedule import Schedule, needed_feeds, npm_ids, put_off
from server_stub.feeds.sources import address_of
from server_stub.problems import Problem
from server_stub.store.locks import alone
from server_stub.vulnerabilities.needs import needed
from server_stub.web.background import every
from server_stub.web.receiver import Receiver

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 2
_DEADLINE_SECONDS = 2 * 3600
_AFTER_A_CRASH = timedelta(hours=1)


class FeedsJob:
    def __init__(self, db: str | None) -> None:
        self._db = db
        self._schedule = Schedule()
        self._stopping = threading.Event()
        self._next_look = 0.0

    def router(self) -> APIRouter:
        @asynccontextmanager
        async def while_serving(app: FastAPI) -> AsyncIterator[None]:
            async with every(_PAUSE_SECONDS, self.tick)(app):
                try:
                    yield
                finally:
                    self._stopping.set()

        return APIRouter(lifespan=while_serving)

    def tick(self, receiver: Receiver) -> None:
        if time.monotonic() < self._next_look:
            return
        with alone(receiver.database, "feeds") as mine:
            if not mine:
                return
            started = time.thread_time()
            with receiver.database.read() as connection:
                releases, advisories = needed(connection)
                feeds = state.kept(connection, wanted := needed_feeds(connection, releases, advisories))
                now = receiver.clock()
                due = [name for name in wanted if self._schedule.is_due(connection, name, advisories, now)]
            # A large fleet is asked less often, so that this takes a hundredth of a core.
            self._next_look = time.monotonic() + 100 * (time.thread_time() - started)
            errors = {feed.name: feed.error for feed in feeds}
            for name in due:
                if not self._stopping.is_set() and _is_set_up(receiver, name, errors[name]):
                    self._update(receiver, name, npm_ids(advisories))

    def _update(self, receiver: Receiver, name: str, advisories: list[str]) -> None:
        database = receiver.database
        status, output = self._run_child(
            [str(database.path.resolve()) if database.path else self._db, name, advisories]
        )
        for line in output.splitlines():
            log.log(logging.WARNING if status else logging.INFO, "%s", printable(line))
        if status not in (0, feeds_child.EXPLAINED) and not self._stopping.is_set():
            cause = (
                f"the process that updates the {name} feed ended with status {status}; see the receiver's log"
            )
            log.warning("%s", cause)
            put_off(database, name, receiver.clock(), 1, _AFTER_A_CRASH, error=cause)

    def _run_child(self, task: list[object]) -> tuple[int, str]:
        """The task goes through a pipe, since a database's URL may hold a password."""
        command, home = [sys.executable, "-m", feeds_child.__name__], Path(__file__).parents[2]
        end, pipe = time.monotonic() + _DEADLINE_SECONDS, subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=home) as child:
            assert child.stdin and child.stdout
            with suppress(BrokenPipeError):
                child.stdin.write(json.dumps(task).encode() + b"\n")
                child.stdin.flush()
            while child.poll() is None:
                if self._stopping.wait(0.1) or time.monotonic() > end:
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
