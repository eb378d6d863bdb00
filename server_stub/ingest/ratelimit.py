"""How often one machine may report."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from datetime import datetime, timedelta

from server_stub.clock import SKEW
from server_stub.problems import Problem

PER_MINUTE = 60
BURST = 1000
_MOST_SENDERS = 50_000


class TooOften(Problem):
    def __init__(self, wait: timedelta, refilled_at: datetime) -> None:
        self.seconds = math.ceil(wait.total_seconds())
        self.refilled_at = refilled_at
        super().__init__(f"This machine reports too often. Try again in {self.seconds} s.")


def spend(refilled_at: datetime | None, now: datetime, per_minute: int) -> datetime | None:
    """Takes one report from an allowance of BURST, or raises TooOften. The allowance is kept as the time
    at which it will be whole again. A `per_minute` of 0 means no limit."""
    if not per_minute:
        return None
    interval = timedelta(minutes=1) / per_minute
    refilled_at = max(refilled_at or now, now)
    wait = refilled_at - now - (BURST - 1) * interval
    if wait > interval + SKEW:  # the clock was set back, or the limit raised
        return now + interval
    if wait > timedelta(0):
        raise TooOften(wait, refilled_at)
    return refilled_at + interval


class RateLimit:
    """This process's own count, which turns a flood away before it reaches the database.
    The count that all receivers share is in the machine's row."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._refilled_at: OrderedDict[int, datetime | None] = OrderedDict()

    def check(self, sender: Hashable, now: datetime) -> datetime | None:
        return spend(self._refilled_at.get(hash(sender)), now, self._per_minute)

    def count(self, sender: Hashable, now: datetime) -> None:
        self.remember(sender, self.check(sender, now))

    def remember(self, sender: Hashable, refilled_at: datetime | None) -> None:
        self._refilled_at[hash(sender)] = refilled_at
        self._refilled_at.move_to_end(hash(sender))
        if len(self._refilled_at) > _MOST_SENDERS:
            self._refilled_at.popitem(last=False)
