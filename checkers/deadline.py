"""The time that a check has left."""

import time
from datetime import timedelta


class Deadline:
    def __init__(self, length: timedelta) -> None:
        self.length = length
        self._end = time.monotonic() + length.total_seconds()

    @property
    def remaining(self) -> float:
        """Seconds, never negative."""
        return max(self._end - time.monotonic(), 0.0)

    def part(self, share: float, *, at_most: float = float("inf")) -> "Deadline":
        """An earlier deadline, for a step that must leave time for the steps after it."""
        return Deadline(timedelta(seconds=min(self.remaining * share, at_most)))
