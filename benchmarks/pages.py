"""The pages and their API at 10,000 plain machines, over HTTP from a real receiver."""

import statistics
import tempfile
from collections.abc import Iterator
from contextlib import closing

from benchmarks.figure import Figure
from benchmarks.reader import Reader
from server_stub.clock import system_clock
from server_stub.store.schema import open_database
from tests.lab.large_fleet import fill
from tests.lab.load import peak_megabytes
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess

MACHINES = 10_000
ROUNDS = 7
PATHS = (
    "/",
    "/?status=updates&tag=prod&page=1",
    "/?q=web&sort=total_updates,desc",
    "/machines/77",
    "/updates",
    "/updates?q=lib1",
    "/packages/lib0",
    "/api/v1/machines",
    "/api/v1/machines?status=security&sort=status",
    "/api/v1/machines/77",
    "/api/v1/updates",
    "/api/v1/updates?name=lib0",
)


def _pages(kind: str, folder: str, db: str) -> Iterator[Figure]:
    with closing(open_database(db, create=True)) as database:
        fill(database, MACHINES, system_clock())
    with ReceiverProcess(folder, db=db) as receiver:
        reader = Reader(receiver)
        yield Figure(f"{kind}, the first page after a start", reader.milliseconds("/"), "ms")
        for path in PATHS:
            taken = statistics.median(reader.milliseconds(path) for _ in range(ROUNDS))
            yield Figure(f"{kind}, {path}", taken, "ms", at_most=500)
        yield Figure(f"{kind}, peak memory", peak_megabytes(receiver.process.pid), "MB")


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _pages("SQLite", folder, f"{folder}/receiver.db")
        with Postgres() as server:
            yield from _pages("PostgreSQL", folder, server.new_database())
