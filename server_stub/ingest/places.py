"""A report's inventories, as places and packages. Each distinct inventory and package is stored once."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from pydantic_core import to_json
from sqlalchemy import Connection, bindparam, select

from protocol import CheckerResult, Report
from protocol.inventory import FOREIGN, KERNEL, RUNNING, STREAM, Package, read_lines
from protocol.report import Inventory as Reported
from server_stub.ecosystems import ecosystem_of, ecosystems, release_of
from server_stub.ecosystems.base import Applications, Distribution
from server_stub.findings.fixes import Fix, add_fixes
from server_stub.fleet.installed import Gap, Kind
from server_stub.portions import portions
from server_stub.store.columns import id_of, name_key, storable
from server_stub.store.database import add_missing
from server_stub.store.tables import inventories, inventory_packages, packages, places

MOST_INVENTORIES = 2000  # of one machine
MOST_PLACES = 5000
MOST_KEPT = 200  # from before a failed check, or from another machine of that name
_MOST_PACKAGES = 1_000_000  # each counted in every place that has it
_MOST_GAPS = 200
_TOO_MANY = "further places (too many for the receiver)"
_OF_SYSTEMS = {"pacman"}.union(*(one.kinds for one in ecosystems().values() if isinstance(one, Distribution)))
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("apt", "dnf", "zypper", "pacman"), "system"),
    **{one.checker: "project" for one in ecosystems().values() if isinstance(one, Applications)},
    "docker": "container",
}
"""The checkers of which an inventory is expected."""

_HELD = select(places).where(places.c.machine_id == bindparam("machine")).order_by(places.c.id.desc())


class Inventory(NamedTuple):
    ecosystem: str
    release: str | None
    text: str

    def lines(self) -> Iterator[Package]:
        return read_lines(storable(self.text).split("\n"))


class Place(NamedTuple):
    checker: str
    name: str
    kind: Kind
    inventory_id: int | None = None
    gap: Gap | None = None
    found: bool = False
    size: int = 200


class Places:
    """Where a report has too many, the system's own packages are the last to go."""

    def __init__(self, report: Report) -> None:
        self.inventories: dict[int, Inventory] = {}
        self.seen: list[Place] = []
        self._room = _MOST_PACKAGES
        self._cut: dict[str, None] = {}
        listed = [(result, one) for result in report.checkers for one in result.inventory or ()]
        for result, one in sorted(listed, key=lambda pair: _kind(*pair) != "system"):
            self._take(report, result, one)
        given = [result.inventory is not None for result in report.checkers]
        self.digest = to_json([self.seen, list(self._cut), given]) if any(given) else b""
        self.gaps = self._first_gaps(report)

    def _take(self, report: Report, result: CheckerResult, one: Reported) -> None:
        checker, names = storable(result.name), [*map(storable, one.sources)] or [""]
        room = self._room - (one.packages.count("\n") + 1) * len(names)
        if room < 0 or len(self.inventories) >= MOST_INVENTORIES or len(self.seen) + len(names) > MOST_PLACES:
            self._cut[checker] = None
            return
        release = release_of(one.ecosystem, one.system or result.system or report.system)
        id = id_of(one.ecosystem, release, one.system is not None, text=one.packages.encode())
        self._room, self.inventories[id] = room, Inventory(storable(one.ecosystem), release, one.packages)
        size, found = 200 + len(one.packages) // len(names), set(map(storable, result.found or ()))
        self.seen += (
            Place(checker, name, _kind(result, one), id, None, name in found, size) for name in names
        )

    @cached_property
    def streams(self) -> dict[str, str]:
        """The marks of the system's own packages that are of a module."""
        own = (self.inventories[place.inventory_id or 0] for place in self.seen if place.kind == "system")
        modular = (one for one in own if STREAM in one.text)
        return {line.name: line.mark for one in modular for line in one.lines() if STREAM in line.mark}

    def _first_gaps(self, report: Report) -> list[Place]:
        gaps = list(islice(self._gaps(report), _MOST_GAPS + 1))
        cut = [*self._cut, *(gap.checker for gap in gaps[_MOST_GAPS:])][:_MOST_GAPS]
        return [*(Place(checker, _TOO_MANY, "other", gap="named") for checker in cut), *gaps[:_MOST_GAPS]]

    def _gaps(self, report: Report) -> Iterator[Place]:
        """A failure leaves none if the system's inventory is there: only the updates are then in doubt."""
        whole = {place.checker for place in self.seen if place.kind == "system"}
        for result in report.checkers:
            checker, named = storable(result.name), (result.not_inventoried or [])[: _MOST_GAPS // 10]
            kind = "process" if checker == "restart" else _KINDS.get(checker, "other")
            if result.error and checker not in whole:
                yield Place(checker, "", kind, gap="failed")
            elif result.inventory is None and checker in _KINDS and not named:
                yield Place(checker, "", kind, gap="no inventory")
            yield from (Place(checker, storable(name), kind, gap="named") for name in named)


def _kind(result: CheckerResult, one: Reported) -> Kind:
    if one.system or result.name == "restart":
        return "container" if one.system else "process"
    is_own = not one.sources or _KINDS.get(result.name) == "system"
    return "system" if one.ecosystem in _OF_SYSTEMS and is_own else "project"


def store_places(
    connection: Connection, machine_id: int, new: Places, stays: Callable[[str], bool], *, cloned: bool
) -> tuple[int, bool]:
    """Gives the bytes by which they have grown, and whether the machine has or had any.
    A place that the report lacks `stays` by its checker. A clone's stays beside the other's of that name."""
    wanted, renewed = dict.fromkeys(new.seen), {place[:2] for place in new.seen}
    held = {
        row.id: Place(*(getattr(row, name) for name in Place._fields))
        for row in connection.execute(_HELD, {"machine": machine_id})
    }
    kept = (
        place
        for place in held.values()
        if not place.gap
        and place not in wanted
        and (cloned or (stays(place.checker) and place[:2] not in renewed))
    )
    wanted |= dict.fromkeys(list(islice(kept, MOST_KEPT)))
    if wanted or new.digest:
        wanted |= dict.fromkeys(new.gaps)
    gone = [id for id, place in held.items() if place not in wanted]
    added = wanted.keys() - set(held.values())
    for some in portions(gone, 1000):
        connection.execute(places.delete().where(places.c.id.in_(some)))
    if added:
        ids = {place.inventory_id for place in added if place.inventory_id}
        for id in ids - set(connection.scalars(select(inventories.c.id).where(inventories.c.id.in_(ids)))):
            _add_inventory(connection, id, new.inventories[id])
        connection.execute(
            places.insert(), [{"machine_id": machine_id, **one._asdict()} for one in wanted if one in added]
        )
    return sum(place.size for place in added) - sum(held[id].size for id in gone), bool(wanted or held)


def _add_inventory(connection: Connection, id: int, inventory: Inventory) -> None:
    release = inventory.release
    connection.execute(inventories.insert(), {"id": id, "ecosystem": inventory.ecosystem, "release": release})
    for some in portions(inventory.lines(), 2000):
        lines = {id_of(release, *line): line for line in some}
        keys: dict[int, int] = dict(connection.execute(_KNOWN, {"ids": list(lines)}).all())
        new = [
            _package(package_id, line, release)
            for package_id, line in lines.items()
            if package_id not in keys
        ]
        add_fixes(connection, (fix for _, fix in new if fix))
        add_missing(connection, packages, (row for row, _ in new))
        keys |= {row["id"]: row["name_key"] for row, _ in new}
        add_missing(
            connection,
            inventory_packages,
            (
                {"inventory_id": id, "name_key": key, "package_id": package_id}
                for package_id, key in keys.items()
            ),
        )


_KNOWN = select(*packages.c["id", "name_key"]).where(packages.c.id.in_(bindparam("ids", expanding=True)))


def as_in_feed(release: str | None, line: Package) -> Fix:
    """The fix for all of a package's flaws."""
    package, version = line.source
    if not release:
        return Fix(package, None, package, version)
    return Fix(package, release, *ecosystem_of(release).in_feed(line))


def _package(id: int, line: Package, release: str | None) -> tuple[dict[str, Any], Fix | None]:
    fix = as_in_feed(release, line)
    foreign, kernel, running = map(line.has_mark, (FOREIGN, KERNEL, RUNNING))
    is_described = release and not foreign and (running or not kernel)
    row = {
        "id": id,
        "release": release,
        "name": line.name,
        "version": line.version,
        "source_package": fix.package,
        "feed_name": fix.feed_name,
        "feed_version": fix.current,
        "stream": fix.stream,
        "is_foreign": foreign,
        "is_kernel": kernel,
        "is_running": running,
        "name_key": name_key(fix.feed_name),
        "fix_id": fix.id if is_described else None,
    }
    return row, fix if is_described else None
