"""Deleting the shared rows that no machine has any more."""

from collections.abc import Sequence

from sqlalchemy import Column, ColumnElement, Table, exists, func, select, union

from server_stub.portions import portions
from server_stub.store.database import Database
from server_stub.store.locks import alone
from server_stub.store.tables import (
    findings,
    fix_advisories,
    fix_parts,
    fixes,
    flaw_lists,
    flaws,
    inventories,
    inventory_packages,
    machines,
    matches,
    packages,
    patches,
    places,
)


def sweep(database: Database) -> None:
    with alone(database, "matching") as ours:
        if not ours:
            return
        _delete(
            database, flaw_lists, ~exists().where(patches.c.flaw_list_id == flaw_lists.c.id), [], at_once=100
        )
        # A clone may open again what the other machine had ended.
        suspected = select(machines.c.id).where(machines.c.suspected_since.is_not(None))
        needed = (~findings.c.closed, findings.c.machine_id.in_(suspected))
        held = (select(findings.c.fix_id).where(one, findings.c.fix_id.is_not(None)) for one in needed)
        is_held = fixes.c.id.in_(union(*held))
        images = select(fixes.c.inventory_id).where(fixes.c.inventory_id.is_not(None), is_held)
        unheld = ~exists().where(places.c.inventory_id == inventories.c.id) & inventories.c.id.not_in(images)
        if _delete(database, inventories, unheld, [inventory_packages.c.inventory_id], at_once=25):
            _sweep_packages(database)
        # A package's other fixes stay with it: they say what an update or a restart would leave.
        installed = exists().where(
            packages.c.feed_name == fixes.c.feed_name,
            packages.c.feed_version == fixes.c.current,
            packages.c.release == fixes.c.release,
        )
        children = matches.c.fix_id, fix_parts.c.fix_id, fix_advisories.c.fix_id
        if _delete(database, fixes, ~is_held & ~installed, children, at_once=100):
            _delete(database, flaws, ~exists().where(matches.c.flaw_id == flaws.c.id), [], at_once=1000)


def _sweep_packages(database: Database) -> None:
    """Only a reading of every inventory finds the unused. Under the lock, the newer ones are read too."""
    with database.read() as connection:
        last_place = connection.scalar(select(func.max(places.c.id))) or 0
        unused = connection.scalars(
            select(packages.c.id).except_(select(inventory_packages.c.package_id))
        ).all()
    newer = select(places.c.inventory_id).where(places.c.id > last_place)
    taken = select(inventory_packages.c.package_id).where(inventory_packages.c.inventory_id.in_(newer))
    for some in portions(unused, 1000):
        with database.write_in_passing() as connection:
            connection.execute(packages.delete().where(packages.c.id.in_(some), packages.c.id.not_in(taken)))


def _delete(
    database: Database,
    table: Table,
    unused: ColumnElement[bool],
    children: Sequence[Column[int]],
    at_once: int,
) -> bool:
    with database.read() as connection:
        ids = connection.scalars(select(table.c.id).where(unused)).all()
    for some in portions(ids, at_once):
        with database.write_in_passing() as connection:
            gone = connection.scalars(
                table.delete().where(table.c.id.in_(some), unused).returning(table.c.id)
            ).all()
            for child in children:
                connection.execute(child.table.delete().where(child.in_(gone)))
    return bool(ids)
