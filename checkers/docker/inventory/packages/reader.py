"""The packages of all containers, read while the registries are asked."""

import shutil
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack

from checkers import CheckError, Context, Result
from checkers.docker.inventory.api import Inventory
from checkers.docker.inventory.connection import explained
from checkers.docker.inventory.engine import Container
from checkers.docker.inventory.packages import cache
from checkers.docker.inventory.packages.contents import Contents, Reading, read
from checkers.docker.inventory.packages.root import Root
from checkers.docker.inventory.process import OutOfReach, pid_of, process_of
from protocol import report
from protocol.text import shorten, some_of

_AT_ONCE = 4
_SECONDS_EACH = 20


class PackageReader:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._last = cache.load(context)
        self._known = dict(self._last)
        self._scratch = context.cache_root / "copies"
        shutil.rmtree(self._scratch, ignore_errors=True)  # of a run that was killed
        self._pool = ThreadPoolExecutor(_AT_ONCE)
        self._started: dict[Future[Reading], str] = {}
        self._sockets = ExitStack()

    def start(self, inventory: Inventory, containers: list[Container]) -> None:
        self._sockets.enter_context(inventory.api)
        self._started |= {self._pool.submit(self._read, inventory, each): each.name for each in containers}

    def _read(self, inventory: Inventory, container: Container) -> Reading:
        # A share of what is left, so that containers that hang leave time for the others.
        deadline = self._context.deadline.part(1 / 3, at_most=_SECONDS_EACH)
        with explained(inventory.engine.socket):
            pid = pid_of(inventory.api.container(container.id, deadline))
        try:
            with Root(process_of(container.id, pid)) as root:
                reading = read(root, self._known, self._scratch)
        except OutOfReach as why:
            return Reading(Contents(lacking=str(why)))
        except OSError as error:
            return Reading(Contents(lacking=f"its files cannot be read: {error.strerror}"))
        self._known[reading.stamp] = reading.contents
        return reading

    def finish(self, result: Result, unseen: list[str]) -> None:
        """`unseen` are the engines and containers that never came to `start`, each as `name (why)`."""
        result.not_inventoried += unseen
        done, _ = wait(self._started, self._context.deadline.remaining * 0.9)  # a file system can hang
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._sockets.close()
        readings: list[Reading] = []
        names: dict[Contents, set[str]] = defaultdict(set)
        failures: dict[str, set[str]] = defaultdict(set)
        for future, name in self._started.items():
            try:
                if future not in done:
                    raise CheckError("No time was left. Raise [docker] timeout.")
                readings.append(future.result())
                names[readings[-1].contents].add(name)
            except CheckError as error:
                failures[str(error)].add(name)
        result.inventory = [_entry(contents, its) for contents, its in names.items() if contents.lines]
        for name, why in sorted((n, c.lacking) for c, its in names.items() if c.lacking for n in its):
            result.not_checked.append(f"the packages in {name} ({why})")
            result.not_inventoried.append(f"{name} ({why})")
        for failure, its in failures.items():
            result.errors.append(f"Cannot read the packages in {some_of(sorted(its))}: {failure}")
            result.not_inventoried += [f"{name} (reading its packages failed)" for name in sorted(its)]
        try:
            if (kept := {stamp: contents for contents, stamp in readings if stamp}) != self._last:
                cache.save(self._context, kept)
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
