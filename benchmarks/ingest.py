"""How many reports of 10,000 plain machines are stored a second, and in how much disk."""

import json
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.figure import Figure
from server_stub.clock import system_clock
from tests.lab.fleet import checker, report, update
from tests.lab.load import drive, request
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess

MACHINES = 10_000
UPDATES = 50
CONNECTIONS = 16


def seconds(port: int, requests: list[bytes], connections: int = CONNECTIONS) -> float:
    start = time.perf_counter()
    statuses = [status for _, status, _ in drive([port] * connections, enumerate(requests))]
    assert statuses == [201] * len(requests), set(statuses)
    return time.perf_counter() - start


def _report(machine: int, first: int) -> bytes:
    listed = (
        update(f"libpackage-{number}", "2.36-9+deb12u7", "2.36-9+deb12u10", source="bookworm-updates")
        for number in range(first, first + UPDATES)
    )
    found = checker(*listed, update_hint="sudo apt update && sudo apt upgrade", duration_ms=412)
    facts = {"timestamp": system_clock(), "tags": ["prod", "web"], "os": "Debian 12"}
    return json.dumps(report(found, hostname=f"host-{machine}.example.com", **facts)).encode()


def _rate(receiver: Any, secret: str, machines: int, *, changed: bool) -> float:
    """With `changed`, every tenth has five updates resolved and five new."""
    bodies = (_report(number, 5 * (changed and number % 10 == 0)) for number in range(machines))
    return machines / seconds(receiver.port, [request(secret, body, uuid.uuid4()) for body in bodies])


def _size(receiver: Any) -> int:
    receiver.restart()  # which moves the write-ahead log into the file
    return Path(receiver.db).stat().st_size


def measure() -> Iterator[Figure]:
    # /tmp is often in memory, where a flush to disk costs nothing.
    with TemporaryDirectory(dir="/var/tmp") as folder:
        with ReceiverProcess(folder) as receiver:
            secret = receiver.token()
            yield Figure(
                "SQLite, first reports", _rate(receiver, secret, MACHINES, changed=False), "a second"
            )
            rate = _rate(receiver, secret, MACHINES, changed=True)
            yield Figure("SQLite, later reports", rate, "a second", at_least=200)
            before = _size(receiver)
            _rate(receiver, secret, MACHINES, changed=True)
            yield Figure("disk for a repeated report", (_size(receiver) - before) / MACHINES, "bytes")
        with Postgres(durable=True) as server, ReceiverProcess(folder, db=server.new_database()) as receiver:
            secret = receiver.token()
            _, rate = (_rate(receiver, secret, MACHINES // 5, changed=changed) for changed in (False, True))
            yield Figure("PostgreSQL on the same machine, later reports of 2,000", rate, "a second")
