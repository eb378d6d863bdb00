"""Where one flaw is, and where it might be unseen: the facts of each machine, before any verdict."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, or_, select

from protocol.inventory import FOREIGN, KERNEL, RUNNING, Package
from server_stub.feeds.lookup import Affected, affected_by, aliases_of
from server_stub.feeds.versions import version_key
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import fixes, inventories, machine_inventories, machines, pending_updates
from server_stub.vulnerabilities.facts import Facts
from server_stub.vulnerabilities.inventory import current_inventories, is_idle_kernel, packages_with

_MOST_LINES = 200  # of one inventory, for one flaw


class Hit(NamedTuple):
    """An affected source package of an inventory."""

    package: str
    version: str
    range: Affected | None  # None where its build or its version cannot be compared
    running: bool
    is_kernel: bool


class Seen(NamedTuple):
    hits: list[Hit]
    fixed: set[str]  # source packages of which an installed version lacks the flaw


class OneFlaw:
    """What the feeds say of one id, and where the chosen machines have it."""

    def __init__(self, connection: Connection, id: str, of_machines: ColumnElement[bool]) -> None:
        self._connection = connection
        self._of_machines = of_machines
        self.names = aliases_of(connection, id)
        self.ranges: dict[str, dict[str, list[Affected]]] = defaultdict(lambda: defaultdict(list))
        for one in affected_by(connection, id):
            self.ranges[one.release][one.package].append(one)
        self.seen = {
            inventory.id: self._look(inventory)
            for inventory in current_inventories(
                connection, of_machines, inventories.c.release.in_(list(self.ranges))
            )
        }

    def holding(self, release: str | None, package: str, version: str) -> Affected | None:
        ranges = self.ranges.get(release or "", {}).get(package, ())
        return next((one for one in ranges if one.holds(version)), None)

    def is_named(self, facts: Facts) -> bool:
        return not self.names.isdisjoint(facts.advisories)

    def _look(self, inventory: AnyRow) -> Seen:
        hits: dict[object, Hit] = {}
        release, fixed = inventory.release, set()
        affected = self.ranges[release]
        # Where the distribution's kernel has it, so may anybody else's.
        pieces = [*affected, f"{KERNEL},{RUNNING}"] if "linux" in affected else affected
        for package in packages_with(inventory.compressed, pieces):
            name, version = package.source
            if not _may_be(package, affected) or len(hits) >= _MOST_LINES:
                continue
            marks = package.has_mark(RUNNING), package.has_mark(KERNEL)
            if package.has_mark(FOREIGN) or version_key(release, version) is None:
                if not is_idle_kernel(package):
                    hits[package.source, marks] = Hit(name, version, None, *marks)
            elif range := self.holding(release, name, version):
                if not is_idle_kernel(package):
                    hits[package.source, marks] = Hit(name, version, range, *marks)
            elif not marks[0] and (not marks[1] or package.name.startswith("linux-image")):
                fixed.add(name)
        return Seen(list(hits.values()), fixed)

    def inventories(self) -> "ByMachine":
        held = machine_inventories.c["machine_id", "checker", "inventory_id", "sources"]
        rows = select(*held, *inventories.c["ecosystem", "release", "in_container"])
        return self._by_machine(
            rows.outerjoin_from(machine_inventories, inventories), machine_inventories.c.machine_id
        )

    def updates(self) -> "ByMachine":
        """The pending updates that may concern it, the ignored ones too."""
        packages = {package for packages in self.ranges.values() for package in packages}
        naming = (fixes.c.facts.contains(f'"{name}"', autoescape=True) for name in self.names)
        of_images = fixes.c.release.is_(None) & fixes.c.facts.not_like("%,null]")
        concerned = select(fixes.c.id).where(or_(fixes.c.package.in_(packages), of_images, *naming))
        update = pending_updates.c
        rows = select(
            *update["machine_id", "checker", "source", "phasing", "ignored", "fix_facts"],
            func.coalesce(update.source_package, update.name).label("package"),
        )
        return self._by_machine(rows.where(update.fix_id.in_(concerned)), update.machine_id + 0)

    def _by_machine(self, rows: AnySelect, machine_id: ColumnElement[int]) -> "ByMachine":
        chosen = rows.where((machine_id + 0).in_(select(machines.c.id).where(self._of_machines)))
        found = self._connection.execute(chosen.order_by(machine_id).execution_options(yield_per=1000))
        return ByMachine(iter(found))


def _may_be(package: Package, affected: dict[str, list[Affected]]) -> bool:
    """A vendor may give its build another source's name."""
    if package.source[0] in affected:
        return True
    is_kernel = package.has_mark(KERNEL) and "linux" in affected
    return package.has_mark(FOREIGN) and (is_kernel or package.name in affected)


class ByMachine:
    """Rows in the order of their machines' ids, handed out a machine at a time."""

    def __init__(self, rows: Iterator[AnyRow]) -> None:
        self._groups = groupby(rows, key=lambda row: row[0])
        self._next = next(self._groups, None)

    def of(self, machine_id: int) -> list[AnyRow]:
        if self._next is None or self._next[0] != machine_id:
            return []
        rows, self._next = list(self._next[1]), next(self._groups, None)
        return rows
