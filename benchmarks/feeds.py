"""Importing made feeds of the real sizes, and then the next day's, while reports keep arriving."""

import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.export import keep_reporting
from benchmarks.figure import Figure, peak_megabytes
from tests.lab import large_feeds
from tests.lab.receiver import RECEIVER, ReceiverProcess

# The Ubuntu series takes most room, so its second import sets the database's size.
AGAIN = "kev", "epss", f"ubuntu-{large_feeds.SERIES}"


def _import(receiver: ReceiverProcess, folder: str) -> Iterator[Figure]:
    for name, file in large_feeds.write_all(folder).items():
        start = time.perf_counter()
        peak = peak_megabytes([RECEIVER, "feeds", "import", name, file], receiver.env)
        yield Figure(f"importing {name}", time.perf_counter() - start, "s")
        yield Figure("its peak memory", peak, "MB")
    for name, file in large_feeds.write_all(folder, 1, AGAIN).items():
        assert "now has" in receiver.run("feeds", "import", name, file)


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
        yield Figure("the database, with those reports", size / 1e6, "MB")
        yield Figure("taken meanwhile, none refused", len(waits), "reports", at_least=1)
        yield Figure("their median wait", waits[len(waits) // 2], "ms")
        yield Figure("their longest wait", waits[-1], "ms")
