"""The pages and their API at 10,000 machines against 1,000, over HTTP from real receivers."""

import itertools
import json
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

from benchmarks.figure import Figure
from server_stub.clock import system_clock
from server_stub.fleet.sessions import sign_in_link
from server_stub.fleet.tokens import create_token
from server_stub.store.schema import open_database
from tests.lab.large_fleet import fill, machine_report
from tests.lab.load import peak_megabytes
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess

SMALL, LARGE = 1_000, 10_000
ROUNDS = 25
PATHS = (
    "/",
    "/?status=updates&tag=prod&page=1",
    "/?q=web&sort=total_updates,desc",
    "/machines/77",
    "/updates",
    "/updates?q=lib1",
    "/updates?name=lib0",
    "/api/v1/machines",
    "/api/v1/machines?status=security&sort=status",
    "/api/v1/machines/77",
    "/api/v1/updates",
    "/api/v1/updates?name=lib0",
)


class Site:
    def __init__(self, stack: ExitStack, folder: Path, db: str, size: int) -> None:
        now = system_clock()
        with closing(open_database(db, create=True)) as database:
            self._agent = fill(database, size, now)
            with database.write() as connection:
                reader = create_token(connection, "reader", "read", now)
                link = sign_in_link(connection, "", reader, now)
        self.receiver = stack.enter_context(ReceiverProcess(folder, db=db))
        self._headers = {"Authorization": f"Bearer {reader}"}
        self._changes = itertools.count(1)
        with closing(HTTPConnection("127.0.0.1", self.receiver.port)) as http:
            http.request("GET", link)
            self._headers["Cookie"] = http.getresponse().headers["Set-Cookie"].partition(";")[0]
        self.first_page = self.milliseconds("/")
        self.while_counting = max(self.milliseconds("/") for _ in range(5))
        self.milliseconds("/updates")  # which waits until the packages are counted

    def milliseconds(self, path: str) -> float:
        """Each request follows a changed report, so that nothing can be answered from before."""
        report = machine_report(1, -next(self._changes), system_clock())
        agent = {"Authorization": f"Bearer {self._agent}"}
        with closing(HTTPConnection("127.0.0.1", self.receiver.port)) as http:
            http.request("POST", "/api/v1/report", json.dumps(report), agent)
            _expect(http, 201)
            start = time.perf_counter()
            http.request("GET", path, headers=self._headers)
            _expect(http, 200)
            return (time.perf_counter() - start) * 1000


def _expect(http: HTTPConnection, status: int) -> None:
    answer = http.getresponse()
    body = answer.read()
    assert answer.status == status, body


def _compare(kind: str, folder: Path, dbs: list[str]) -> Iterator[Figure]:
    with ExitStack() as stack:
        small = Site(stack, folder / f"{kind}-small", dbs[0], SMALL)
        large = Site(stack, folder / f"{kind}-large", dbs[1], LARGE)
        slowest = 0.0
        for path in PATHS:
            rounds = [(small.milliseconds(path), large.milliseconds(path)) for _ in range(ROUNDS)]
            baseline, value = map(statistics.median, zip(*rounds, strict=True))
            slowest = max(slowest, value)
            yield Figure(f"{kind}, {path}", value, "ms", baseline, at_most=2)
        yield Figure(f"{kind}, the slowest of these", slowest, "ms", at_most=100)
        yield Figure(f"{kind}, a page asked for as the receiver starts", large.first_page, "ms")
        yield Figure(f"{kind}, the slowest of the next five, while it counts", large.while_counting, "ms")
        yield Figure(f"{kind}, peak memory", peak_megabytes(large.receiver.process.pid), "MB", at_most=150)


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _compare("SQLite", Path(folder), [f"{folder}/small.db", f"{folder}/large.db"])
        with Postgres() as server:
            yield from _compare("PostgreSQL", Path(folder), [server.new_database(), server.new_database()])
