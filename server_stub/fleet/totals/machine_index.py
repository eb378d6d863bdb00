"""The machines, shelved by tag and status so that counting and listing them needs no search."""

import sys
from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime, timezone
from heapq import nsmallest
from itertools import product
from operator import attrgetter
from typing import NamedTuple

from protocol import Status, status_of

_MOST_TAGS = 2000  # each takes about a kilobyte

Host = tuple[str, int]  # a machine's `hostname_key` and id, which sort as lists show machines


class Machine(NamedTuple):
    host: Host
    id: int
    hostname: str
    report_id: int
    body_id: int
    history_version: int
    last_report_at: datetime
    dated_at: datetime
    total_updates: int
    security_updates: int
    has_security: bool
    check_failed: bool
    exploited: bool
    cloned: bool
    tags: Sequence[str]  # the index leaves out those that it does not shelve by
    status: Status = "stale"  # set by the index

    @property
    def reported_status(self) -> Status:
        return status_of(has_security=self.has_security, total_updates=self.total_updates)

    @property
    def shelf(self) -> "Shelf":
        return Shelf(self.status, self.check_failed, self.cloned, self.exploited)


class Shelf(NamedTuple):
    status: Status
    check_failed: bool
    cloned: bool
    exploited: bool

    @property
    def states(self) -> tuple[str, ...]:
        """The counts that include it, the worst first. Only one machine with a clean check is `ok`."""
        flags = ("check_failed",) * self.check_failed + ("cloned",) * self.cloned
        first = ("exploited",) * self.exploited
        if self.status == "ok":
            return (*first, *flags) or ("ok",)
        return (*first, *flags, "updates") if self.status == "updates" else (*first, self.status, *flags)


STATES = ("exploited", "security", "stale", "check_failed", "cloned", "updates", "ok")
_STATUSES: tuple[Status, ...] = ("security", "stale", "updates", "ok")
TROUBLE_FIRST = sorted(
    map(Shelf._make, product(_STATUSES, *[(True, False)] * 3)),
    key=lambda shelf: (not shelf.exploited, STATES.index(shelf._replace(exploited=False).states[0])),
)
Shelves = Mapping[Shelf, Sequence[Machine]]


class Tag(NamedTuple):
    name: str
    machines: int
    worst: str


_HOST = attrgetter("host")
_ARRIVAL = attrgetter("last_report_at")
_ARRIVAL_AND_ID = attrgetter("last_report_at", "id")


class MachineIndex:
    def __init__(self) -> None:
        self.machines: dict[int, Machine] = {}
        self._by_arrival: list[Machine] = []
        self._shelves: dict[str | None, dict[Shelf, list[Machine]]] = defaultdict(dict)  # None: any tag
        self._tag_sizes: Counter[str] = Counter()
        self._all_tags_shelved = True
        self.exploited_ids = 0  # their sum, by which a change that came with no report is noticed
        self._recent = (datetime.min.replace(tzinfo=timezone.utc),) * 2

    def add(self, machine: Machine) -> None:
        is_recent = self._recent[0] < machine.last_report_at <= self._recent[1]
        self.machines[machine.id] = machine = machine._replace(
            status=machine.reported_status if is_recent else "stale",
            tags=tuple(sys.intern(tag) for tag in machine.tags if self._count_tag(tag)),
        )
        self.exploited_ids += machine.id * machine.exploited
        insort(self._by_arrival, machine, key=_ARRIVAL_AND_ID)
        shelf = machine.shelf
        for tag in (None, *machine.tags):
            insort(self._shelves[tag].setdefault(shelf, []), machine, key=_HOST)

    def remove(self, machine_id: int) -> Machine:
        machine = self.machines.pop(machine_id)
        self.exploited_ids -= machine.id * machine.exploited
        del self._by_arrival[bisect_left(self._by_arrival, _ARRIVAL_AND_ID(machine), key=_ARRIVAL_AND_ID)]
        shelf = machine.shelf
        for tag in (None, *machine.tags):
            shelved = self._shelves[tag][shelf]
            del shelved[bisect_left(shelved, machine.host, key=_HOST)]
        for tag in machine.tags:
            self._tag_sizes[tag] -= 1
            if not self._tag_sizes[tag] and self._all_tags_shelved:
                del self._tag_sizes[tag], self._shelves[tag]
        return machine

    def _count_tag(self, tag: str) -> bool:
        """Once a tag has found no room, no further one is taken: it might lack some of its machines."""
        if tag not in self._tag_sizes and len(self._tag_sizes) >= _MOST_TAGS:
            self._all_tags_shelved = False
            return False
        self._tag_sizes[tag] += 1
        return True

    def unshelved(self, tags: Iterable[str]) -> list[str]:
        """Those whose machines only the database knows."""
        return [] if self._all_tags_shelved else [tag for tag in tags if tag not in self._tag_sizes]

    def set_recent(self, earliest: datetime, latest: datetime) -> None:
        """Shelves anew only the machines that either edge has passed, in either direction."""
        before, self._recent = self._recent, (earliest, latest)
        for edges in zip(before, self._recent, strict=True):
            start, stop = sorted(bisect_right(self._by_arrival, edge, key=_ARRIVAL) for edge in edges)
            for machine in self._by_arrival[start:stop]:
                self.add(self.remove(machine.id))

    def matching(self, tags: Sequence[str] = (), text: str = "", also: Collection[int] = ()) -> Shelves:
        """Those with one of the tags or with an id in `also`, and with the text in their `hostname_key`."""
        one_tag = len(tags) == 1 and not also
        shelves: Shelves = self._shelves.get(tags[0] if one_tag else None, {})
        if tags and not one_tag:
            lacks_all = set(tags).isdisjoint
            shelves = {
                at: [one for one in held if one.id in also or not lacks_all(one.tags)]
                for at, held in shelves.items()
            }
        if text:
            shelves = {at: [one for one in held if text in one.host[0]] for at, held in shelves.items()}
        return shelves

    def tags(self, most: int, also: Iterable[str]) -> list[Tag]:
        """The most used, and those in `also`, by name."""
        largest = nsmallest(most, ((-size, name) for name, size in self._tag_sizes.items() if size))
        names = sorted({*also, *(name for _, name in largest)})
        return [Tag(name, self._tag_sizes[name], _worst(self._shelves.get(name, {}))) for name in names]


def counts(shelves: Shelves) -> Counter[str]:
    """`exploited`, `check_failed` and `cloned` overlap the statuses, except `ok`."""
    counted: Counter[str] = Counter()
    for shelf, held in shelves.items():
        counted.update(dict.fromkeys(shelf.states, len(held)))
    return counted


def trouble_first(shelves: Shelves, state: str = "") -> list[Machine]:
    """Those that `counts` has under `state`, or all."""
    listed: list[Machine] = []
    for shelf in TROUBLE_FIRST:
        if not state or state in shelf.states:
            listed += shelves.get(shelf, ())
    return listed


def _worst(shelves: Shelves) -> str:
    return next((shelf.states[0] for shelf in TROUBLE_FIRST if shelves.get(shelf)), "low")
