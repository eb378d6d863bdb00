"""Keeping each machine's current inventories. Each distinct one is stored once, apart from the reports."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pydantic_core import to_json
from sqlalchemy import Connection, bindparam, select

from protocol import CheckerResult, Report
from server_stub.feeds.releases import release_of
from server_stub.portions import portions
from server_stub.store.columns import storable
from server_stub.store.database import upsert
from server_stub.store.tables import inventories, machine_inventories
from server_stub.vulnerabilities.facts import id_of

_MOST = 2000  # of one machine
_MOST_KEPT = 200  # from before a failed check
_MOST_PACKAGES = 1_000_000  # each counted in every place that has it
_PACKAGE_CHECKERS = ("apt", "dnf", "zypper", "pacman", "npm", "wordpress", "docker")
_HELD = select(machine_inventories).where(
    machine_inventories.c.machine_id.in_(bindparam("ids", expanding=True))
)
_KNOWN = select(inventories.c.id).where(inventories.c.id.in_(bindparam("ids", expanding=True)))
_DROP = machine_inventories.delete().where(machine_inventories.c.id == bindparam("row"))


class Content(NamedTuple):
    ecosystem: str
    release: str | None
    in_container: bool
    text: bytes


class Holding(NamedTuple):
    """A row of `machine_inventories`."""

    checker: str
    inventory_id: int | None
    sources: str
    size: int


class Inventories:
    """Takes a report's inventories out of it, and leaves each one's id in place of its packages."""

    def __init__(self, report: Report) -> None:
        self.contents: dict[int, Content] = {}
        self.holdings: set[Holding] = set()
        self.kept_from_before: set[str] = set()
        self._room = _MOST_PACKAGES
        if any(result.inventory is not None for result in report.checkers):
            for result in report.checkers:
                self.holdings.update(self._take(result, report))
        for result in report.checkers:
            if result.error and result.inventory is None and len(self.kept_from_before) < _MOST:
                self.kept_from_before.add(storable(result.name))

    def _take(self, result: CheckerResult, report: Report) -> Iterator[Holding]:
        name, lacking = storable(result.name), result.not_inventoried or []
        if result.inventory is None:
            if (lacking or name in _PACKAGE_CHECKERS) and not result.error and len(self.holdings) < 2 * _MOST:
                yield _holding(name, None, lacking)
            return
        for place, inventory in enumerate(result.inventory):
            self._room -= (inventory.packages.count("\n") + 1) * max(len(inventory.sources), 1)
            if self._room < 0 or len(self.holdings) >= _MOST:
                del result.inventory[place:]
                lacking = [*lacking, "further places (too many for the receiver)"]
                break
            release = release_of(inventory.ecosystem, inventory.system or result.system or report.system)
            text = inventory.packages.encode()
            content = Content(inventory.ecosystem, release, inventory.system is not None, text)
            id = id_of(*content[:-1], text=text)
            self.contents[id], inventory.packages = content, str(id)
            yield _holding(name, id, inventory.sources, len(text))
        if lacking and len(self.holdings) < 2 * _MOST:
            yield _holding(name, None, lacking)


def _holding(checker: str, inventory_id: int | None, sources: list[str], size: int = 0) -> Holding:
    listed = to_json(sources).decode()
    return Holding(checker, inventory_id, listed, 100 + len(listed) + size)


def keep_inventories(
    connection: Connection, by_machine: Mapping[int, Inventories], growth: Counter[int]
) -> list[int]:
    """Gives the ids of those that no machine had. A failed check leaves its last inventory in place."""
    added = {machine: set(one.holdings) for machine, one in by_machine.items()}
    dropped = []
    kept: Counter[int] = Counter()
    for id, machine, *fields in connection.execute(_HELD, {"ids": list(by_machine)}):
        holding = Holding(*fields)
        if holding in added[machine]:
            added[machine].remove(holding)
        elif holding.checker in by_machine[machine].kept_from_before and kept[machine] < _MOST_KEPT:
            kept[machine] += 1
        else:
            dropped.append({"row": id})
            growth[machine] -= holding.size
    if dropped:
        connection.execute(_DROP, dropped)
    rows, contents = [], {}
    for machine, holdings in added.items():
        for holding in holdings:
            rows.append({"machine_id": machine, **holding._asdict()})
            growth[machine] += holding.size
            if holding.inventory_id is not None:
                contents[holding.inventory_id] = by_machine[machine].contents[holding.inventory_id]
    new = _add_contents(connection, contents) if contents else []
    if rows:
        connection.execute(machine_inventories.insert(), rows)
    return new


def _add_contents(connection: Connection, contents: dict[int, Content]) -> list[int]:
    ids = sorted(contents)
    known = {id for portion in portions(ids, _MOST) for id in connection.scalars(_KNOWN, {"ids": portion})}
    new = [id for id in ids if id not in known]
    for id in new:
        row = contents[id]._asdict()
        row.update(id=id, compressed=zlib.compress(row.pop("text"), 3))
        connection.execute(upsert(connection, inventories).on_conflict_do_nothing(), row)
    return new
