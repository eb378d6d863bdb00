"""The machines, shelved by tag and status so that counting and listing them needs no search."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timezone
from heapq import nsmallest
from operator import attrgetter
from typing import NamedTuple

from protocol import Status, status_of

Host = tuple[str, int]  # a machine's `hostname_key` and id, which sort as lists show machines


class Machine(NamedTuple):
    host: Host
    id: int
    hostname: str
    report_id: int
    body_id: int
    last_report_at: datetime
    dated_at: datetime
    total_updates: int
    security_updates: int
    has_security: bool
    check_failed: bool
    tags: Sequence[str]
    os: str | None
    status: Status = "stale"  # set by the index

    @property
    def reported_status(self) -> Status:
        return status_of(has_security=self.has_security, total_updates=self.total_updates)


class Shelf(NamedTuple):
    status: Status
    check_failed: bool

    @property
    def states(self) -> tuple[str, ...]:
        """The counts that include it, the worst first. Only a clean check is `ok`."""
        if not self.check_failed:
            return (self.status,)
        if self.status == "ok":
            return ("check_failed",)
        return ("check_failed", "updates") if self.status == "updates" else (self.status, "check_failed")


TROUBLE_FIRST = (
    Shelf("security", True),
    Shelf("security", False),
    Shelf("stale", True),
    Shelf("stale", False),
    Shelf("updates", True),
    Shelf("ok", True),
    Shelf("updates", False),
    Shelf("ok", False),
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
        self._stale_until = datetime.min.replace(tzinfo=timezone.utc)

    def add(self, machine: Machine) -> None:
        stale = machine.last_report_at <= self._stale_until
        self.machines[machine.id] = machine = machine._replace(
            status="stale" if stale else machine.reported_status
        )
        insort(self._by_arrival, machine, key=_ARRIVAL_AND_ID)
        shelf = Shelf(machine.status, machine.check_failed)
        for tag in (None, *machine.tags):
            insort(self._shelves[tag].setdefault(shelf, []), machine, key=_HOST)
        self._tag_sizes.update(machine.tags)

    def remove(self, machine_id: int) -> Machine:
        machine = self.machines.pop(machine_id)
        del self._by_arrival[bisect_left(self._by_arrival, _ARRIVAL_AND_ID(machine), key=_ARRIVAL_AND_ID)]
        for tag in (None, *machine.tags):
            shelved = self._shelves[tag][Shelf(machine.status, machine.check_failed)]
            del shelved[bisect_left(shelved, machine.host, key=_HOST)]
        for tag in machine.tags:
            self._tag_sizes[tag] -= 1
            if not self._tag_sizes[tag]:
                del self._tag_sizes[tag], self._shelves[tag]
        return machine

    def set_stale_until(self, moment: datetime) -> None:
        """Shelves anew only the machines that the moment has passed, in either direction."""
        start, stop = sorted(
            bisect_right(self._by_arrival, edge, key=_ARRIVAL) for edge in (self._stale_until, moment)
        )
        self._stale_until = moment
        for machine in self._by_arrival[start:stop]:
            self.add(self.remove(machine.id))

    def matching(self, tags: Sequence[str] = (), text: str = "") -> Shelves:
        """Those with one of the tags, and with the text in their `hostname_key`."""
        shelves: Shelves = self._shelves.get(tags[0] if len(tags) == 1 else None, {})
        if len(tags) > 1:
            lacks_all = set(tags).isdisjoint
            shelves = {at: [one for one in held if not lacks_all(one.tags)] for at, held in shelves.items()}
        if text:
            shelves = {at: [one for one in held if text in one.host[0]] for at, held in shelves.items()}
        return shelves

    def tags(self, most: int, also: Iterable[str]) -> list[Tag]:
        """The most used, and those in `also`, by name."""
        largest = nsmallest(most, ((-size, name) for name, size in self._tag_sizes.items()))
        names = sorted({*also, *(name for _, name in largest)})
        return [Tag(name, self._tag_sizes[name], _worst(self._shelves.get(name, {}))) for name in names]


def counts(shelves: Shelves) -> Counter[str]:
    """`check_failed` overlaps the statuses, except `ok`."""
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
