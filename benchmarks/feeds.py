"""Importing made feeds of the real sizes, and then the next day's, while reports keep arriving."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.export import keep_reporting
from benchmarks.figure import Figure, median_seconds, peak_megabytes
from server_stub.feeds.lookup import affected_by, affected_in
from server_stub.store.schema import open_database
from tests.lab import large_feeds
from tests.lab.receiver import RECEIVER, ReceiverProcess

# The Ubuntu series takes most room, so its second import sets the database's size.
AGAIN = "kev", "epss", f"ubuntu-{large_feeds.SERIES}"


def _import(receiver: ReceiverProcess, folder: str) -> Iterator[Figure]:
    for name, file in large_feeds.write_all(folder).items():
        start = time.perf_counter()
        peak = peak_megabytes([RECEIVER, "feeds", "import", name, file], receiver.env)
        yield Figure(f"importing {name}", time.perf_counter() - start, "s")
        yield Figure("its peak memory", peak, "MB", at_most=100)
    for name, file in large_feeds.write_all(folder, 1, AGAIN).items():
        assert "now has" in receiver.run("feeds", "import", name, file)


def _look_up(db: str) -> Iterator[Figure]:
    ubuntu = f"Ubuntu:{large_feeds.SERIES}"
    with closing(open_database(db)) as database, database.read() as connection:
        works: dict[str, Callable[[], object]] = {
            "a kernel's 10,000 flaws": lambda: list(affected_in(connection, "Debian:12", ["linux"])),
            "a series' exploited flaws": lambda: list(
                affected_in(connection, ubuntu, None, exploited_only=True)
            ),
            "one flaw of 100 kernels": lambda: affected_by(connection, large_feeds.KERNEL_CVES[-1]),
        }
        for (what, work), seconds in zip(
            works.items(), median_seconds(*works.values(), rounds=3), strict=True
        ):
            assert work()
            yield Figure(f"looking up {what}", seconds * 1000, "ms")


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        with ReceiverProcess(folder, "--rate-limit", "0") as receiver:
            done = threading.Event()
            reporting = pool.submit(keep_reporting, receiver.port, receiver.token(), done)
            try:
                yield from _import(receiver, folder)
            finally:
                done.set()
            waits = sorted(reporting.result())
        size = sum(file.stat().st_size for file in Path(folder).glob("receiver.db*"))
        yield Figure("the database, with those reports", size / 1e6, "MB", at_most=100)
        yield Figure("taken meanwhile, none refused", len(waits), "reports", at_least=1)
        yield Figure("their median wait", waits[len(waits) // 2], "ms")
        yield Figure("their longest wait", waits[-1], "ms")
        yield from _look_up(receiver.db)
