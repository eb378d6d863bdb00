"""The most that one token can send, in the shapes that cost most, while everything is read."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.figure import Figure
from server_stub.ingest.limits import DEFAULT_LIMITS
from tests.lab.fleet import checker, report, update
from tests.lab.load import drive, peak_megabytes, request
from tests.lab.long_reports import SHAPES, post, read_everything
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess

PACKAGES = 60_000
LONGEST = 90_000
MEGABYTES = 150


@contextmanager
def _receiver(db: str | None = None) -> Iterator[tuple[Any, str]]:
    with tempfile.TemporaryDirectory() as folder:
        receiver = ReceiverProcess(folder, db=db)
        secret = receiver.token()
        with receiver:
            yield receiver, secret


def _processor_seconds(receiver: Any, work: Callable[..., object], *arguments: object) -> float:
    def spent() -> float:
        fields = Path(f"/proc/{receiver.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / 100

    before = spent()
    work(receiver, *arguments)
    return spent() - before


def _peak(work: str, receiver: Any) -> Figure:
    read_everything(receiver)
    return Figure(f"{work}, peak memory", _megabytes(receiver), "MB", at_most=MEGABYTES)


def _distinct_packages(kind: str, db: str | None = None) -> Iterator[Figure]:
    work = f"{kind}, 4 hostnames with {PACKAGES:,} distinct packages each"
    with _receiver(db) as (receiver, secret), ThreadPoolExecutor(1) as reader:
        for machine in range(4):
            post(receiver, secret, "distinct packages", machine, 1, PACKAGES)
        reading = reader.submit(read_everything, receiver)
        post(receiver, secret, "distinct packages", 0, 2, PACKAGES)
        reading.result()
        yield _peak(work, receiver)
        yield _peak(f"{work}, after a restart", receiver.restart())


def _shape(shape: str) -> Iterator[Figure]:
    def store_change_and_read(receiver: Any, machine: int, size: int) -> None:
        for version in 1, 2:
            post(receiver, secret, shape, machine, version, size)
        read_everything(receiver)

    with _receiver() as (receiver, secret):
        post(receiver, secret, shape, 0, 0, 100)
        post(receiver, secret, shape, 1, 0, 100)
        read_everything(receiver)  # the first use of each page takes longer
        short = _processor_seconds(receiver, store_change_and_read, 0, LONGEST // 5)
        long = _processor_seconds(receiver, store_change_and_read, 1, LONGEST)
        yield Figure(f"8 MiB of {shape}, against a fifth of it", long, "s of CPU", short, at_most=7.5)
        yield Figure(f"8 MiB of {shape}, peak memory", _megabytes(receiver), "MB", at_most=MEGABYTES)


def _megabytes(receiver: Any) -> float:
    return float(peak_megabytes(receiver.process.pid))


def _join(receiver: Any, secret: str, numbers: Sequence[int], tags: int, status: int = 201) -> None:
    def first_report(number: int) -> Any:
        own = [f"{number}-{tag}".ljust(100, "x") for tag in range(tags)]
        return report(checker(update(f"p{number}")), hostname=f"host-{number}.example.com", tags=own)

    work = ((number, request(secret, first_report(number))) for number in numbers)
    assert [answer[1] for answer in drive([receiver.port] * 16, work)] == [status] * len(numbers)


def _hostnames() -> Iterator[Figure]:
    most, part = DEFAULT_LIMITS.machines, DEFAULT_LIMITS.machines // 5
    with _receiver() as (receiver, secret):
        fifths = [
            _processor_seconds(receiver, _join, secret, range(start, start + part), 0)
            for start in range(0, most, part)
        ]
        yield Figure(
            f"the last fifth of {most:,} hostnames, against the first", fifths[-1], "s of CPU", fifths[0], 2
        )
        refusing = _processor_seconds(receiver, _join, secret, range(most, most + part), 0, 429)
        yield Figure("refusing as many more, against the first", refusing, "s of CPU", fifths[0], 2)
        yield _peak(f"{most:,} hostnames", receiver)
    with _receiver() as (receiver, secret):
        _join(receiver, secret, range(2000), 50)
        yield _peak("100,000 distinct tags", receiver)


def measure() -> Iterator[Figure]:
    yield from _distinct_packages("SQLite")
    with Postgres() as server:
        yield from _distinct_packages("PostgreSQL", server.new_database())
    for shape in SHAPES:
        yield from _shape(shape)
    yield from _hostnames()
