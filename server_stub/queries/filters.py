"""The filters that several queries share, and what those on updates cannot see."""

from collections.abc import Callable, Iterator, Sequence
from typing import get_args

from sqlalchemy import ColumnElement, exists, func, or_, select

from protocol import UpdateType
from protocol.report import PRIORITIES
from protocol.text import plural
from server_stub.fleet.machines import CLONED, as_like, has_tag, hostname_fits
from server_stub.fleet.status import machine_status
from server_stub.queries.definition import Asked, Parameter
from server_stub.store.tables import machine_inventories, machines, pending_updates
from server_stub.vulnerabilities.needs import feed_warnings


def _filter(
    name: str, description: str, condition: Callable[[str], ColumnElement[bool]], choices: Sequence[str] = ()
) -> Parameter:
    return Parameter(name, description, condition=condition, choices=choices, multi_valued=True)


HOSTNAME = _filter("hostname", "A hostname, or a pattern with * and ?.", hostname_fits)
TAG = _filter("tag", "A tag that the machine has now.", has_tag)
NAME = _filter(
    "name",
    "An update's name, or a pattern with * and ?.",
    lambda pattern: pending_updates.c.name.ilike(as_like(pattern), escape="/"),
)
TYPE = _filter(
    "type", "The update's type.", lambda wanted: pending_updates.c.type == wanted, get_args(UpdateType)
)
PRIORITY = _filter(
    "priority", "The update's priority.", lambda wanted: pending_updates.c.priority == wanted, PRIORITIES
)
CHECKER = _filter(
    "checker", "The checker that found it, such as apt.", lambda wanted: pending_updates.c.checker == wanted
)


def package_filter(package: ColumnElement[str]) -> Parameter:
    description = "A source package, a plugin's slug or an npm package, or a pattern with * and ?."
    return _filter("package", description, lambda pattern: package.ilike(as_like(pattern), escape="/"))


def cloned_machines(asked: Asked) -> Iterator[str]:
    counted = select(func.count()).select_from(machines).where(CLONED, asked.where(HOSTNAME, TAG))
    if count := asked.connection.execute(counted).scalar_one():
        yield (
            f"No update counts as patched for {plural(count, 'hostname')} that several machines share; "
            "see machine_status."
        )


def blind_machines(asked: Asked) -> Iterator[str]:
    """Such a machine may have no row at all, which must not read as up to date."""
    blind = or_(machines.c.check_failed, machine_status(asked.connection, asked.now) == "stale")
    counted = select(func.count()).select_from(machines).where(blind, asked.where(HOSTNAME, TAG))
    if count := asked.connection.execute(counted).scalar_one():
        yield (
            f"Updates may be missing for {plural(count, 'machine')} with a failed check or no recent report; "
            "see machine_status."
        )


def closed_containers(asked: Asked) -> Iterator[str]:
    held = machine_inventories.c
    closed = exists().where(
        held.machine_id == machines.c.id,
        held.checker == "docker",
        held.inventory_id.is_(None),
        held.sources == "[]",
    )
    counted = select(func.count()).select_from(machines).where(closed, asked.where(HOSTNAME, TAG))
    if count := asked.connection.execute(counted).scalar_one():
        yield (
            f"Containers were not looked into on {plural(count, 'machine')}; "
            "set `packages = true` under `[docker]` in their agents' config."
        )


def feeds_at_fault(asked: Asked) -> list[str]:
    return feed_warnings(asked.connection, asked.now)
