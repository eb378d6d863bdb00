"""Reports of 8 MiB in the shapes that cost most, which are stored, changed and then read everywhere."""

import tempfile
import time
from collections.abc import Iterator

from benchmarks.figure import Figure
from tests.lab.load import megabytes, peak_megabytes
from tests.lab.long_reports import SHAPES, post, read_everything
from tests.lab.receiver import ReceiverProcess

LONGEST = 90_000


def measure() -> Iterator[Figure]:
    for shape in SHAPES:
        with tempfile.TemporaryDirectory() as folder, ReceiverProcess(folder) as receiver:
            secret, pid = receiver.token(), receiver.process.pid
            for machine, version, size in (0, 0, 100), (1, 1, LONGEST), (1, 2, LONGEST):
                post(receiver, secret, shape, machine, version, size)
            read_everything(receiver)
            yield Figure(f"{shape}, peak memory", peak_megabytes(pid), "MB", at_most=400)
            time.sleep(3)
            yield Figure(f"{shape}, memory afterwards", megabytes(pid), "MB", at_most=150)
