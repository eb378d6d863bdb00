"""Exporting 500,000 rows from a real receiver, in every way, while reports keep arriving."""

import gzip
import json
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import timedelta
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

from sqlalchemy import select

from benchmarks.figure import Figure
from server_stub.clock import system_clock
from server_stub.store.database import Database
from server_stub.store.schema import open_database
from server_stub.store.tables import exports, instances
from tests.lab.large_fleet import fill, machine_report
from tests.lab.load import exchange, peak_megabytes, request
from tests.lab.mail import MailServer
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess

MACHINES, ROWS = 10_000, 500_000
RUN = "/api/v1/queries/pending_updates/run?format="


def _call(port: int, secret: str, path: str, body: object = None) -> int:
    """The number of lines in the answer."""
    headers = {
        "Authorization": f"Bearer {secret}",
        "Accept-Encoding": "gzip",
        "Content-Type": "application/json",
    }
    with closing(HTTPConnection("127.0.0.1", port)) as http:
        http.request(
            "GET" if body is None else "POST", path, None if body is None else json.dumps(body), headers
        )
        answer = http.getresponse()
        assert answer.status in (200, 201), answer.read()
        return sum(
            1 for _ in (gzip.GzipFile(fileobj=answer) if answer.headers["Content-Encoding"] else answer)
        )


def keep_reporting(port: int, secret: str, done: threading.Event) -> list[float]:
    waits: list[float] = []
    while not done.wait(0.1):
        posted = request(secret, machine_report(1, -len(waits), system_clock()))
        start = time.perf_counter()
        status, body = exchange(port, posted)
        assert status == 201, body
        waits.append((time.perf_counter() - start) * 1000)
    return waits


def _mail(database: Database, pid: int, call: Callable[..., int]) -> float:
    """Has the export sent on its schedule. Gives the peak memory of the process that sent it."""
    with MailServer() as mail:
        saved = {"name": "all", "query": "pending_updates", "schedule": "0 0 29 2 *", "notify": [mail.url()]}
        call("/api/v1/exports", saved)
        with database.write() as connection:
            connection.execute(exports.update().values(next_run_at=system_clock() - timedelta(minutes=1)))
        peak = 0.0
        while not mail.messages:
            with database.read() as connection:
                assert not (error := connection.scalar(select(instances.c.error))), error
            with suppress(OSError, TypeError):  # it has just ended
                children = " ".join(file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children"))
                peak = max([peak, *map(peak_megabytes, children.split())])
            time.sleep(0.05)
        assert list(mail.messages[0].iter_attachments())
    return peak


def _each_way(kind: str, database: Database, pid: int, call: Callable[..., int]) -> Iterator[Figure]:
    yield Figure(
        f"{kind}, the receiver's memory before, with {MACHINES:,} machines", peak_megabytes(pid), "MB"
    )
    for format in "csv", "html":
        start = time.perf_counter()
        assert call(RUN + format) > ROWS
        yield Figure(f"{kind}, {ROWS:,} rows as {format.upper()}", time.perf_counter() - start, "s")
    yield Figure(f"{kind}, peak memory of the process that mails them", _mail(database, pid, call), "MB")
    assert call("/api/v1/exports/1/history/latest/output") > ROWS
    yield Figure(f"{kind}, the receiver's peak memory", peak_megabytes(pid), "MB")


def _export(kind: str, folder: Path, db: str) -> Iterator[Figure]:
    with closing(open_database(db, create=True)) as database, ThreadPoolExecutor(1) as pool:
        agent = fill(database, MACHINES, system_clock())
        with ReceiverProcess(folder, db=db) as receiver:
            call = partial(_call, receiver.port, receiver.token("admin", "admin"))
            done = threading.Event()
            reporting = pool.submit(keep_reporting, receiver.port, agent, done)
            try:
                yield from _each_way(kind, database, receiver.process.pid, call)
            finally:
                done.set()
            waits = sorted(reporting.result())
    yield Figure(f"{kind}, taken meanwhile, none refused", len(waits), "reports", at_least=1)
    yield Figure(f"{kind}, their median wait", waits[len(waits) // 2], "ms")
    yield Figure(f"{kind}, their longest wait", waits[-1], "ms")


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, Postgres() as server:
        yield from _export("SQLite", Path(folder), f"{folder}/receiver.db")
        yield from _export("PostgreSQL", Path(folder), server.new_database())
