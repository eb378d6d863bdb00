"""The pending updates by package, across the fleet. One that is more urgent somewhere counts as two."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Connection, and_, case, func, select

from server_stub.fleet.findings import PENDING, PRIORITY_RANKS, WORST_FIRST
from server_stub.fleet.patch_first import EXPOSURE
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.rows import Record, Rows
from server_stub.store.tables import findings, fixes, flaws, machines

MOST_OF_A_MACHINE = 100  # the versions of one package that are listed

_PACKAGE = findings.c["name", "checker", "type", "priority"]
_VERSIONS = findings.c["current_version", "new_version"]
_key = itemgetter(*_PACKAGE.keys())
_MACHINES = func.count(findings.c.machine_id.distinct())


def pending_packages(named: Callable[[Any], ColumnElement[bool]], *chosen: ColumnElement[bool]) -> Rows:
    """The most urgent first. `named` chooses by name, and is asked once for each package."""
    groups = select(*_PACKAGE, findings.c.security, _MACHINES.label("machine_count")).where(PENDING, *chosen)
    listed = groups.group_by(*_PACKAGE, findings.c.security).subquery().c
    priority = case(PRIORITY_RANKS, value=listed.priority)
    fields = listed["name", "checker", "type", "priority", "machine_count"]
    order = [~listed.security, priority, listed.machine_count.desc(), *listed["name", "checker", "type"]]
    return Rows(
        select(*fields, listed.security).where(named(listed.name)),
        {**{one.name: one for one in fields}, "priority": priority},
        order,
        count_with_page=True,
    )


def ranked_packages(*chosen: ColumnElement[bool]) -> Rows:
    """In Patch first's order. A package's oldest version has the flaws of the later ones, and so the highest
    of each score."""
    key = *_PACKAGE, findings.c.security
    groups = select(
        *key,
        _MACHINES.label("machines"),
        *(
            func.max(fixes.c[name]).label(name)
            for name in ("exploited_since", "epss", "severity", "flaw_count")
        ),
        func.min(EXPOSURE).label("exposure"),
        func.coalesce(func.min(fixes.c.package), findings.c.name).label("package"),
    ).outerjoin_from(findings, fixes, fixes.c.id == findings.c.fix_id)
    row = groups.where(PENDING, *chosen).group_by(*key).subquery().c
    is_unscored = and_(*(score.is_(None) for score in row["exploited_since", "epss", "severity"]))
    is_no_fix = ~row.security & (func.coalesce(row.flaw_count, 0) == 0)
    by_hosts = ~row.security, is_no_fix, case(PRIORITY_RANKS, value=row.priority)
    order = [
        row.exploited_since.is_(None),
        *(score.desc().nulls_last() for score in row["epss", "severity"]),
        *(case((is_unscored, one)) for one in by_hosts),
        row.exposure,
        row.machines.desc(),
        *by_hosts,
        *row["package", "checker", "name", "type"],
    ]
    listed = select(*row, row.exploited_since.is_not(None).label("exploited"))
    return Rows(listed, {}, order, count_with_page=True)


def add_details(connection: Connection, packages: Sequence[Record], *chosen: ColumnElement[bool]) -> None:
    """To rows of `ranked_packages`: their commonest `versions`, and their worst flaw as `flaws`."""
    own = PENDING, findings.c.name.in_([one["name"] for one in packages]), *chosen
    worst = select(flaws.c.name.label("flaw"), _MACHINES.label("machines")).where(
        fixes.c.id == findings.c.fix_id, flaws.c.id == fixes.c.worst_id
    )
    for field, rows, order, most in (
        ("versions", select(*_VERSIONS).group_by(*_VERSIONS), [func.count().desc(), *_VERSIONS], 2),
        ("flaws", worst.group_by(flaws.c.id), WORST_FIRST, 1),
    ):
        numbered = rows.add_columns(
            *_PACKAGE,
            func.count().over(partition_by=list(_PACKAGE)).label("in_all"),
            func.row_number().over(partition_by=list(_PACKAGE), order_by=order).label("number"),
        )
        each, found = numbered.where(*own).group_by(*_PACKAGE).subquery(), defaultdict(list)
        for row in connection.execute(select(each).where(each.c.number <= most).order_by(each.c.number)):
            found[_key(row._mapping)].append(row)
        for one in packages:
            one[field] = found[_key(one)]


def _of(package: Mapping[str, Any]) -> list[ColumnElement[bool]]:
    return [
        PENDING,
        *(column == package[column.name] for column in _PACKAGE),
        findings.c.security.in_([True, False]),
    ]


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
