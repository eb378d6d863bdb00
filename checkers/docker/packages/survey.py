"""The packages of all containers, read while the registries are asked."""

from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack

from checkers import CheckError, Context, Result
from checkers.docker.inventory.api import Inventory
from checkers.docker.inventory.connection import explained
from checkers.docker.inventory.engine import Container
from checkers.docker.packages import cache
from checkers.docker.packages.archive import Archive
from checkers.docker.packages.contents import Contents, Reading, read
from protocol import report
from protocol.text import shorten, some_of

_AT_ONCE = 4
_SECONDS_EACH = 20


class Survey:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._last = cache.load(context)
        self._pool = ThreadPoolExecutor(_AT_ONCE)
        self._started: list[tuple[Container, Future[Reading]]] = []
        self._sockets = ExitStack()

    def start(self, inventory: Inventory, containers: list[Container]) -> None:
        self._sockets.enter_context(inventory.api)
        self._started += [(each, self._pool.submit(self._read, inventory, each)) for each in containers]

    def _read(self, inventory: Inventory, container: Container) -> Reading:
        # A share of what is left, so that containers that hang leave time for the others.
        deadline = self._context.deadline.part(1 / 3, at_most=_SECONDS_EACH)
        with explained(inventory.engine.socket):
            return read(Archive(inventory.api, container.id, deadline), self._last.get(container.id))

    def finish(self, result: Result, unseen: list[str]) -> None:
        """`unseen` are the engines and containers that never came to `start`, each as `name (why)`."""
        result.not_inventoried += unseen
        self._pool.shutdown()
        self._sockets.close()
        readings: dict[str, Reading] = {}
        names: dict[Contents, set[str]] = defaultdict(set)
        failures: dict[str, set[str]] = defaultdict(set)
        for container, future in self._started:
            try:
                readings[container.id] = reading = future.result()
                names[reading.contents].add(container.name)
            except CheckError as error:
                failures[str(error)].add(container.name)
        result.inventory = [_entry(contents, its) for contents, its in names.items() if contents.lines]
        for name, why in sorted((n, c.lacking) for c, its in names.items() if c.lacking for n in its):
            result.not_checked.append(f"the packages in {name} ({why})")
            result.not_inventoried.append(f"{name} ({why})")
        for failure, its in failures.items():
            result.errors.append(f"Cannot read the packages in {some_of(sorted(its))}: {failure}")
            result.not_inventoried += [f"{name} (the engine did not give its files)" for name in sorted(its)]
        try:
            if readings != self._last:
                cache.save(self._context, readings)
        except CheckError as error:
            result.errors.append(str(error))


def _entry(contents: Contents, names: set[str]) -> report.Inventory:
    """Not by `add_inventory`, which would make the same lines again for each container on every run."""
    return report.Inventory(
        ecosystem=contents.ecosystem,
        sources=sorted(shorten(name, report.MAX_NAME) for name in names),
        system=report.System(**dict(contents.system)),
        packages=contents.lines,
    )
