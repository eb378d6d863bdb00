"""Fetching feeds one after another, to spare memory, but without waiting for a slow one."""

from collections.abc import Callable
from threading import Thread

HEAD_START_SECONDS = 10


class Staggered:
    def __init__(self, fetch: Callable[[str], None]) -> None:
        self._fetch = fetch
        self._threads: dict[str, Thread] = {}

    @property
    def running(self) -> set[str]:
        return {name for name, thread in self._threads.items() if thread.is_alive()}

    def start(self, name: str) -> bool:
        """Returns when the next may start. False if this one goes on."""
        self._threads[name] = thread = Thread(target=self._fetch, args=[name], daemon=True)
        thread.start()
        thread.join(HEAD_START_SECONDS)
        return not thread.is_alive()

    def finish(self) -> None:
        for thread in self._threads.values():
            thread.join()
