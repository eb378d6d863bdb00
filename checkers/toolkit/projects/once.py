"""Asking each question once, however many threads want its answer."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Once(Generic[Key, Value]):
    def __init__(self) -> None:
        self._answers: dict[Key, Future[Value]] = {}

    def get(self, key: Key, ask: Callable[[], Value]) -> Value:
        """A failure is remembered too, and raised for each."""
        ours: Future[Value] = Future()
        if (answer := self._answers.setdefault(key, ours)) is ours:
            try:
                ours.set_result(ask())
            except Exception as error:
                ours.set_exception(error)
        return answer.result()
