"""Pending updates by package, each with the machines that wait for it."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from protocol.report import PRIORITIES
from server_stub.fleet.totals.machine_index import Host

Pending = tuple[str, str, str, str, str, str]  # the fields of `Package`, the current and the new version
Summary = dict[str, Any]  # the fields of `Package`, and `machine_count`


class Package(NamedTuple):
    """A package that is more urgent on some machines than on others counts as two."""

    name: str
    checker: str
    type: str
    priority: str

    @classmethod
    def of(cls, summary: Summary) -> "Package":
        return cls(*(summary[name] for name in cls._fields))


@dataclass(eq=False, slots=True)
class _Waiting:
    package: Package
    hosts: list[Host] = field(default_factory=list)
    steps: list["Step"] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Step:
    """From one version to another. The machines share it, so that each holds only a reference."""

    waiting: _Waiting
    current_version: str
    new_version: str
    machine_count: int = 0


class Packages:
    def __init__(self) -> None:
        self._waiting: dict[Package, _Waiting] = {}
        self._steps: dict[Pending, Step] = {}
        self._steps_of: dict[Host, tuple[Step, ...]] = {}
        self._ranks: list[tuple[object, ...]] = []
        self._summaries: dict[Package, Summary] = {}
        self._recount: set[_Waiting] = set()
        self._ranked: list[Summary] = []

    def set_pending(self, host: Host, pending: Iterable[Pending]) -> None:
        before = set(self._steps_of.pop(host, ()))
        after = {self._steps.get(update) or self._new_step(update) for update in pending}
        if after:
            self._steps_of[host] = tuple(after)
        waited, waits = {step.waiting for step in before}, {step.waiting for step in after}
        for waiting in waits - waited:
            if waiting.hosts and host < waiting.hosts[-1]:
                insort(waiting.hosts, host)
            else:  # the first load comes in order
                waiting.hosts.append(host)
        for waiting in waited - waits:
            del waiting.hosts[bisect_left(waiting.hosts, host)]
        self._recount |= waits ^ waited
        for step in after - before:
            step.machine_count += 1
        for step in before - after:
            step.machine_count -= 1
            if not step.machine_count:
                self._forget(step)

    def ranked(self) -> list[Summary]:
        """Security first, then by priority, then those on the most machines. Not to be changed."""
        for package in {waiting.package for waiting in self._recount}:
            if old := self._summaries.pop(package, None):
                place = bisect_left(self._ranks, _rank(old))
                del self._ranks[place], self._ranked[place]
            if waiting := self._waiting.get(package):
                self._summaries[package] = new = {**package._asdict(), "machine_count": len(waiting.hosts)}
                place = bisect_left(self._ranks, rank := _rank(new))
                self._ranks.insert(place, rank)
                self._ranked.insert(place, new)
        self._recount.clear()
        return self._ranked

    def steps(self, package: Package) -> list[Step]:
        """The most common first."""
        return sorted(
            self._waiting[package].steps,
            key=lambda step: (-step.machine_count, step.current_version, step.new_version),
        )

    def hosts(self, packages: Iterable[Package]) -> list[Host]:
        """Those that wait for any of the packages, in order. Not to be changed."""
        lists = [self._waiting[package].hosts for package in packages]
        return lists[0] if len(lists) == 1 else list(dict.fromkeys(sorted(chain(*lists))))

    def versions(self, package: Package, most: int) -> Iterator[tuple[Host, str, str]]:
        """The current and new versions on the first `most` machines."""
        waiting = self._waiting[package]
        for host in waiting.hosts[:most]:
            own = (step for step in self._steps_of[host] if step.waiting is waiting)
            yield from sorted((host, step.current_version, step.new_version) for step in own)

    def _new_step(self, update: Pending) -> Step:
        package = Package(*update[:4])
        waiting = self._waiting.setdefault(package, _Waiting(package))
        step = self._steps[(*waiting.package, *update[4:])] = Step(waiting, *update[4:])
        waiting.steps.append(step)
        return step

    def _forget(self, step: Step) -> None:
        waiting = step.waiting
        del self._steps[(*waiting.package, step.current_version, step.new_version)]
        waiting.steps.remove(step)
        if not waiting.steps:
            del self._waiting[waiting.package]


def urgency(update_type: str, priority: str) -> tuple[bool, int]:
    """As `Update.urgency`, for a stored update."""
    return update_type != "security" and priority != "critical", PRIORITIES.index(priority)


def _rank(summary: Summary) -> tuple[object, ...]:
    return *urgency(summary["type"], summary["priority"]), -summary["machine_count"], *Package.of(summary)
