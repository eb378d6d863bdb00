"""Reading stored inventories. No package is a row: a search of each distinct text is quick enough."""

import re
import zlib
from collections.abc import Collection, Generator, Iterator, Set
from contextlib import closing
from itertools import islice

from sqlalchemy import ColumnElement, Connection, exists, select

from protocol.inventory import KERNEL, RUNNING, Package, read_lines
from server_stub.store.columns import AnyRow
from server_stub.store.tables import inventories, machine_inventories, machines

_QUICKLY_SEARCHED = 150
_FEW_NAMES = 8  # beyond these, reading every line is quicker than searching


def current_inventories(
    connection: Connection, *of_machines: ColumnElement[bool]
) -> Generator[AnyRow, None, None]:
    """Each that one of these machines has, once, with only a few in memory."""
    held = exists().where(
        machine_inventories.c.inventory_id == inventories.c.id,
        machine_inventories.c.machine_id == machines.c.id,
        *of_machines,
    )
    with connection.execute(select(inventories).where(held).execution_options(yield_per=4)) as found:
        yield from found


def packages_with(compressed: bytes, pieces: Collection[str], *, any_case: bool = False) -> Iterator[Package]:
    """At least those whose line holds one of the pieces; with an empty piece, all."""
    text = zlib.decompress(compressed)
    searched = text.lower() if any_case else text
    wanted = [piece.encode().lower() if any_case else piece.encode() for piece in pieces]
    if len(wanted) > _FEW_NAMES:
        wanted = [b""]
    if present := [piece for piece in wanted if piece in searched]:
        spans = _lines_with(searched, re.compile(b"|".join(map(re.escape, present))))
        yield from read_lines(text[start:end].decode() for start, end in spans)


def packages_named(compressed: bytes, names: Set[str]) -> Iterator[Package]:
    """At least those whose own or whose source's name is among them, however many they are."""
    lines = zlib.decompress(compressed).decode().split("\n")
    return read_lines(line for line in lines if not names.isdisjoint(line.split("\t", 3)))


def _lines_with(text: bytes, pattern: re.Pattern[bytes]) -> Iterator[tuple[int, int]]:
    end = -1
    while end < len(text) and (found := pattern.search(text, end + 1)):
        start, end = text.rfind(b"\n", 0, found.start()) + 1, text.find(b"\n", found.start())
        end = len(text) if end < 0 else end
        yield start, end


def is_idle_kernel(package: Package) -> bool:
    """Headers, tools and images that do not run have none of a kernel's flaws."""
    return package.has_mark(KERNEL) and not package.has_mark(RUNNING)


def is_soon_found(connection: Connection, name: str) -> bool:
    """Whether a package of that name is in as many inventories as a page has time to search."""
    name = name.lower()
    with closing(current_inventories(connection)) as current:
        return any(
            name in (package.name.lower(), package.source_package.lower())
            for inventory in islice(current, _QUICKLY_SEARCHED)
            for package in packages_with(inventory.compressed, [name], any_case=True)
        )
