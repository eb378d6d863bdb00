"""How often one machine may report."""

from collections import OrderedDict
from collections.abc import Hashable
from datetime import datetime

PER_MINUTE = 60
BURST = 1000
_MOST_BUCKETS = 50_000


class RateLimit:
    """A bucket for each sender, of BURST reports, refilled at `per_minute`. 0 means no limit."""

    def __init__(self, per_minute: int) -> None:
        self._per_second = per_minute / 60
        self._buckets: OrderedDict[int, tuple[float, float]] = OrderedDict()

    def wait(self, sender: Hashable, now: datetime) -> float:
        """0 if the sender may report, which is then counted; else the seconds until it may."""
        if not self._per_second:
            return 0
        key, second = hash(sender), now.timestamp()
        left, since = self._buckets.pop(key, (BURST, second))
        left = min(BURST, left + max(second - since, 0) * self._per_second)
        self._buckets[key] = (left - 1 if left >= 1 else left, second)
        if len(self._buckets) > _MOST_BUCKETS:
            self._buckets.popitem(last=False)
        return max(1 - left, 0) / self._per_second
