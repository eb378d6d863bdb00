"""The pending updates by package, across the fleet. One that is more urgent somewhere counts as two."""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby, islice
from typing import Any

from sqlalchemy import ColumnElement, Connection, case, func, select

from protocol.report import PRIORITIES
from server_stub.fleet.findings import PENDING, fixes_of
from server_stub.fleet.patch_first import EXPOSURE, RANK, RATING
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.rows import Rows
from server_stub.store.tables import findings, fixes, flaws, machines

MOST_OF_A_MACHINE = 100  # the versions of one package that are listed

_PACKAGE = findings.c["name", "checker", "type", "priority"]
_VERSIONS = findings.c["current_version", "new_version"]
_MACHINES = func.count(findings.c.machine_id.distinct())


def pending_packages(named: Callable[[Any], ColumnElement[bool]], *chosen: ColumnElement[bool]) -> Rows:
    """The most urgent first. `named` chooses by name, and is asked once for each package."""
    groups = select(*_PACKAGE, findings.c.security, _MACHINES.label("machine_count")).where(PENDING, *chosen)
    listed = groups.group_by(*_PACKAGE, findings.c.security).subquery().c
    priority = case({name: rank for rank, name in enumerate(PRIORITIES)}, value=listed.priority)
    fields = listed["name", "checker", "type", "priority", "machine_count"]
    order = [~listed.security, priority, listed.machine_count.desc(), *listed["name", "checker", "type"]]
    return Rows(
        select(*fields, listed.security).where(named(listed.name)),
        {**{one.name: one for one in fields}, "priority": priority},
        order,
        count_with_page=True,
    )


def ranked_packages(*chosen: ColumnElement[bool]) -> Rows:
    """In Patch first's order. Each has the `RATING` of its most urgent fix, and that one's `flaw`."""
    key = *_PACKAGE, findings.c.security
    counted = select(
        *key, findings.c.fix_id, _MACHINES.label("machines"), func.min(EXPOSURE).label("exposure")
    )
    of_fix = counted.where(PENDING, *chosen).group_by(*key, findings.c.fix_id).subquery()
    own = of_fix.c[tuple(column.name for column in key)]
    rated = select(
        *own,
        *RATING,
        flaws.c.name.label("flaw"),
        func.coalesce(fixes.c.package, of_fix.c.name).label("package"),
        func.sum(of_fix.c.machines).over(partition_by=[*own, flaws.c.name]).label("machines"),
        func.min(of_fix.c.exposure).over(partition_by=list(own)).label("exposure"),
        func.count().over(partition_by=list(own)).label("fixes"),
        func.row_number()
        .over(partition_by=list(own), order_by=[*RANK, flaws.c.name.nulls_last()])
        .label("number"),
    ).select_from(
        of_fix.outerjoin(fixes, fixes.c.id == of_fix.c.fix_id).outerjoin(
            flaws, flaws.c.id == fixes.c.worst_id
        )
    )
    row = rated.subquery().c
    order = [
        case((row.exploited, 0), else_=1),
        *(score.desc().nulls_last() for score in row["epss", "severity"]),
        ~row.security,
        row.flaw.is_(None) & ~row.security,
        case({name: rank for rank, name in enumerate(PRIORITIES)}, value=row.priority),
        row.exposure,
        row.machines.desc(),
        *row["package", "checker", "name", "type"],
    ]
    return Rows(select(*row).where(row.number == 1), {}, order, count_with_page=True)


def count_waiting(connection: Connection, package: Mapping[str, Any], *chosen: ColumnElement[bool]) -> AnyRow:
    """Of a row of `ranked_packages`: all of its machines, and those that have its `flaw`."""
    has_it = findings.c.fix_id.in_(fixes_of(flaws.c.name == package["flaw"]))
    with_flaw = func.count(case((has_it, findings.c.machine_id)).distinct())
    return connection.execute(select(_MACHINES, with_flaw).where(*_of(package), *chosen)).one()


def _of(package: Mapping[str, Any]) -> list[ColumnElement[bool]]:
    return [
        PENDING,
        *(column == package[column.name] for column in _PACKAGE),
        findings.c.security.in_([True, False]),
    ]


def commonest_versions(
    connection: Connection, package: Mapping[str, Any], most: int, *chosen: ColumnElement[bool]
) -> tuple[list[AnyRow], int]:
    """Pairs of a current and a new version, and how many others there are."""
    pairs = select(*_VERSIONS, func.count().over().label("pairs")).where(*_of(package), *chosen)
    pairs = pairs.group_by(*_VERSIONS)
    found = connection.execute(pairs.order_by(func.count().desc(), *_VERSIONS).limit(most)).all()
    return list(found), found[0].pairs - len(found)


def waiting_for(
    connection: Connection, package: Mapping[str, Any], listed: AnySelect, most: int
) -> Iterator[list[AnyRow]]:
    """For the first machines that wait for it, by hostname: a row with each pair of its versions."""
    theirs = listed.where(machines.c.id.in_(select(findings.c.machine_id).where(*_of(package))))
    first = (
        theirs.order_by(machines.c.hostname_key).limit(most).add_columns(machines.c.hostname_key).subquery()
    )
    rows = select(first, *_VERSIONS).join(findings, findings.c.machine_id == first.c.id).where(*_of(package))
    ordered = rows.distinct().order_by(first.c.hostname_key, *_VERSIONS).execution_options(yield_per=1000)
    with connection.execute(ordered) as found:
        for _, versions in groupby(found, key=lambda row: row.id):
            yield list(islice(versions, MOST_OF_A_MACHINE))
