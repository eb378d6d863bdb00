"""Taking reports in: how many a second, in how much memory and disk, and how a large one scales."""

import itertools
import json
import multiprocessing
import statistics
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from socket import socket
from tempfile import TemporaryDirectory
from typing import Any

from fastapi import FastAPI, Request, Response

from benchmarks.figure import Figure, median_seconds
from protocol import REPORT_PATH, Report
from server_stub.clock import system_clock
from server_stub.web.server import listen, serve_until_stopped
from tests.lab.fleet import checker, report, update
from tests.lab.load import drive, peak_megabytes, request
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess

MACHINES = 1000
UPDATES = 50
CONNECTIONS = 16
ROUNDS = 5
REPORTS_A_ROUND = 2000


def measure() -> Iterator[Figure]:
    # /tmp is often in memory, where a flush to disk costs nothing.
    with TemporaryDirectory(dir="/var/tmp") as folder, validating_only() as baseline:
        with ReceiverProcess(Path(folder, "load")) as receiver:
            fleet = _Fleet(receiver)
            yield _rate("SQLite", fleet, baseline, at_least=0.25)
            yield Figure("receiver's peak memory", peak_megabytes(receiver.process.pid), "MB", at_most=150)
            yield _disk(fleet)
            yield _scaling(fleet)
        with Postgres(durable=True) as server, ReceiverProcess(folder, db=server.new_database()) as receiver:
            yield _rate("PostgreSQL on the same machine", _Fleet(receiver), baseline, at_least=None)


class _Fleet:
    """Machines that have all reported once. Requests are built before the clock starts."""

    def __init__(self, receiver: Any) -> None:
        self.receiver = receiver
        self.secret = receiver.token()
        self._turns = itertools.cycle(range(MACHINES))
        self._changes = [0] * MACHINES
        self._sent = 0
        seconds(receiver.port, self.requests(MACHINES, changing=False))

    def requests(self, count: int, *, changing: bool) -> list[bytes]:
        """With `changing`, every tenth has five updates resolved and five new. Machines take turns."""
        made = []
        for machine in itertools.islice(self._turns, count):
            self._sent += 1
            self._changes[machine] += changing and (machine + self._sent // MACHINES) % 10 == 0
            body = _report(f"host-{machine}.example.com", UPDATES, first=5 * self._changes[machine])
            made.append(request(self.secret, body, uuid.uuid4()))
        return made


def _report(hostname: str, updates: int, first: int = 0) -> bytes:
    listed = (
        update(f"libpackage-{number}", "2.36-9+deb12u7", "2.36-9+deb12u10", source="bookworm-updates")
        for number in range(first, first + updates)
    )
    found = checker(*listed, update_hint="sudo apt update && sudo apt upgrade", duration_ms=412)
    body = report(found, hostname=hostname, timestamp=system_clock(), tags=["prod", "web"], os="Debian 12")
    return json.dumps(body).encode()


def seconds(port: int, requests: list[bytes], connections: int = CONNECTIONS) -> float:
    start = time.perf_counter()
    statuses = [status for _, status, _ in drive([port] * connections, enumerate(requests))]
    assert statuses == [201] * len(requests), set(statuses)
    return time.perf_counter() - start


def _rate(database: str, fleet: _Fleet, baseline: int, at_least: float | None) -> Figure:
    rounds = []
    for _ in range(ROUNDS):
        requests = fleet.requests(REPORTS_A_ROUND, changing=True)
        rounds.append([len(requests) / seconds(port, requests) for port in (fleet.receiver.port, baseline)])
    durable, validated = map(statistics.median, zip(*rounds, strict=True))
    return Figure(f"durable reports, {database}", durable, "a second", validated, at_least=at_least)


def _disk(fleet: _Fleet) -> Figure:
    def size() -> int:
        fleet.receiver.restart()  # which moves the write-ahead log into the file
        return Path(fleet.receiver.db).stat().st_size

    before, repeats = size(), 5 * MACHINES
    seconds(fleet.receiver.port, fleet.requests(repeats, changing=False))
    return Figure("disk for a repeated report", (size() - before) / repeats, "bytes", at_most=300)


def _scaling(fleet: _Fleet) -> Figure:
    def posting(updates: int) -> Any:
        """Each is a new machine's first report, so that every update becomes a row."""
        bodies: Iterable[bytes] = [_report(f"large-{updates}-{number}", updates) for number in range(ROUNDS)]
        requests = (request(fleet.secret, body) for body in bodies)
        return lambda: seconds(fleet.receiver.port, [next(requests)], connections=1)

    large, small = median_seconds(posting(20_000), posting(2_000), rounds=ROUNDS)
    return Figure("storing 20,000 updates, against 2,000", large, "s", small, at_most=12)


@contextmanager
def validating_only() -> Iterator[int]:
    """The port of the receiver's own web server with one route, which validates and stores nothing."""
    with listen("127.0.0.1", 0) as listener:
        server = multiprocessing.get_context("spawn").Process(target=_validate, args=(listener,))
        server.start()
        try:
            seconds(listener.getsockname()[1], [request("", _report("warm-up", UPDATES))] * MACHINES)
            yield listener.getsockname()[1]
        finally:
            server.terminate()
            server.join()


def _validate(listener: socket) -> None:
    app = FastAPI()

    @app.post(REPORT_PATH)
    async def validate(request: Request) -> Response:
        Report.model_validate_json(await request.body())
        return Response(b'{"status":"ok","report_id":1,"machine_id":1}', 201, media_type="application/json")

    serve_until_stopped(app, listener)
