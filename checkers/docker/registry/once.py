"""Work that several threads need and only one should do."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from checkers import CheckError

Value = TypeVar("Value")


class Once(Generic[Value]):
    """Remembers each key's value, or the CheckError that came in its place."""

    def __init__(self) -> None:
        self._locks: dict[Hashable, threading.Lock] = {}
        self._outcomes: dict[Hashable, Value | CheckError] = {}

    def get(self, key: Hashable, work: Callable[[], Value]) -> Value:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._outcomes:
                try:
                    self._outcomes[key] = work()
                except CheckError as error:
                    self._outcomes[key] = error
        outcome = self._outcomes[key]
        if isinstance(outcome, CheckError):
            raise outcome
        return outcome
