"""What is installed where?"""

import re
from collections.abc import Iterator

from pydantic_core import from_json
from sqlalchemy import exists, func, select

from protocol.inventory import RUNNING
from protocol.text import plural
from server_stub.fleet.machines import as_like
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import HOSTNAME, TAG, blind_machines, closed_containers
from server_stub.queries.scratch import Scratch, ScratchRows, scratch_table
from server_stub.store.tables import machine_inventories, machines
from server_stub.vulnerabilities.inventory import current_inventories, packages_with
from server_stub.web.rows import Rows, split_filter

_PACKAGES = scratch_table("packages", "inventory name version source_package")
_PLACES = scratch_table("places", "hostname_key hostname checker source inventory")
_NAME = Parameter(
    "name",
    "A package's name or its source's, or a pattern with * and ?.",
    condition=lambda pattern: (
        _PACKAGES.c.name.like(as_like(pattern), escape="/")
        | _PACKAGES.c.source_package.like(as_like(pattern), escape="/")
    ),
    mandatory=True,
    multi_valued=True,
)
_VERSION = Parameter(
    "version",
    "A version, or a pattern with * and ?.",
    condition=lambda pattern: _PACKAGES.c.version.like(as_like(pattern), escape="/"),
    multi_valued=True,
)


def _rows(asked: Asked) -> Rows:
    scratch = Scratch()
    scratch.fill(_PACKAGES, _packages(asked), index="inventory, name, version")
    scratch.fill(_PLACES, _places(asked), index="hostname_key, checker, source, inventory")
    places, packages = (
        _PLACES.c["hostname", "checker", "source"],
        _PACKAGES.c["name", "version", "source_package"],
    )
    listed = select(*places, *packages).where(
        _PLACES.c.inventory == _PACKAGES.c.inventory, asked.where(_NAME, _VERSION)
    )
    sortable = {**{one.name: one for one in (*places, *packages)}, "hostname": _PLACES.c.hostname_key}
    order = [*_PLACES.c["hostname_key", "checker", "source", "inventory"], *packages]
    return ScratchRows(listed, sortable, order, scratch)


def _packages(asked: Asked) -> Iterator[tuple[int, str, str, str]]:
    """Those with the longest plain piece of a wanted pattern. The patterns themselves then choose."""
    wanted, _ = split_filter(_NAME.name, asked.values[_NAME.name], ())
    pieces = [max(re.split("[*?]", pattern), key=len) for pattern in wanted or "*"]
    for inventory in current_inventories(asked.connection, asked.where(HOSTNAME, TAG)):
        for package in packages_with(inventory.compressed, pieces, any_case=True):
            if not package.has_mark(RUNNING):
                yield inventory.id, package.name, package.version, package.source[0]


def _places(asked: Asked) -> Iterator[tuple[object, ...]]:
    held = machine_inventories.c
    rows = select(*machines.c["hostname_key", "hostname"], *held["checker", "sources", "inventory_id"])
    rows = rows.join_from(machines, machine_inventories).where(
        held.inventory_id.is_not(None), asked.where(HOSTNAME, TAG)
    )
    for key, hostname, checker, sources, inventory in asked.connection.execute(
        rows.execution_options(yield_per=1000)
    ):
        for source in from_json(sources) or [None]:
            yield key, hostname, checker, source, inventory


def _without_inventory(asked: Asked) -> Iterator[str]:
    held = machine_inventories.c
    its = exists().where(held.machine_id == machines.c.id)
    lacking = its.where(held.inventory_id.is_(None), (held.checker != "docker") | (held.sources != "[]"))
    counted = select(func.count()).select_from(machines).where(~its | lacking, asked.where(HOSTNAME, TAG))
    if count := asked.connection.execute(counted).scalar_one():
        yield f"Packages may be missing for {plural(count, 'machine')} with no inventory, or only a part."


QUERY = Query(
    "installed",
    "One row for each place where a package is installed, with or without an update.",
    [_NAME, _VERSION, HOSTNAME, TAG],
    _rows,
    warnings=[_without_inventory, closed_containers, blind_machines],
)
