"""One measured figure, and the ways to take one."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

# In a process of its own, since a child's peak starts at the size of whatever forked it.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)"""


@dataclass(frozen=True)
class Figure:
    """With a baseline, the target bounds the ratio to it; without one, the value itself."""

    work: str
    value: float
    unit: str
    baseline: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    @property
    def score(self) -> float:
        return self.value if self.baseline is None else self.value / self.baseline

    @property
    def holds(self) -> bool:
        return (self.at_most is None or self.score <= self.at_most) and (
            self.at_least is None or self.score >= self.at_least
        )


def median_seconds(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each work's median time. They take turns, so that a change in the machine's load hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, taken in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def peak_megabytes(command: Sequence[str | Path], env: Mapping[str, str]) -> float:
    """The resident size of the largest of a command's processes."""
    return float(subprocess.check_output([sys.executable, "-S", "-c", _PEAK, *command], env=env))
