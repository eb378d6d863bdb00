"""What should have been patched by now?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import ColumnElement, Connection, exists, func, or_, select

from protocol.text import plural
from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.described import describe
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import OBSTACLE, OBSTACLES, all_ids, any_row
from server_stub.fleet.machines import CLONED
from server_stub.fleet.patch_first import reason_for
from server_stub.fleet.status import machine_status
from server_stub.portions import portions
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import (
    CHECKER,
    CVE,
    EXPLOITED,
    HOSTNAME,
    PACKAGE,
    TAG,
    count_machines,
    feeds_at_fault,
)
from server_stub.queries.period import length_in
from server_stub.store.columns import AnySelect
from server_stub.store.rows import Record, Rows
from server_stub.store.tables import findings, fixes, machines, places

_FILTERS = HOSTNAME, TAG, PACKAGE, CVE, EXPLOITED, CHECKER
_WITHIN = Parameter(
    "within_days",
    "Also what will be overdue within so many days.",
    length_in("days", least=0),
    input="number",
)
_FINDING = findings.c["checker", "package", "place"]


@dataclass(frozen=True)
class _Explained(Rows):
    """The statement has the ids of the fixes in place of `cves`, and only the obstacle as `reason`."""

    def read(
        self, connection: Connection, sort: Sequence[str], part: slice | None = None
    ) -> Iterator[Record]:
        for some in portions(super().read(connection, sort, part), 200):
            ids = [frozenset(map(int, record["cves"].split())) for record in some]
            for record, (fix, worst, cves) in zip(some, describe(connection, ids), strict=True):
                reason = reason_for(fix, worst, record["checker"], critical=record["critical"])
                obstacle = f" Still open, as {OBSTACLES[record['reason']]}." if record["reason"] else ""
                yield record | {"cves": cves, "reason": reason + obstacle}


def _grouped(asked: Asked, which: ColumnElement[bool]) -> AnySelect:
    rows = select(machines.c.id).join_from(findings, machines).join(fixes, fixes.c.id == findings.c.fix_id)
    return rows.where(which, asked.where(*_FILTERS)).group_by(machines.c.id, *_FINDING)


def _within(asked: Asked) -> timedelta:
    return asked.values.get(_WITHIN.name) or timedelta(0)


def _rows(asked: Asked) -> Rows:
    deadlines = Deadlines(asked.connection)
    columns = {
        "hostname": machines.c.hostname,
        **{column.name: column for column in _FINDING},
        "due_at": func.min(deadlines.due_at),
        "current_version": func.min(findings.c.current_version),
        "new_version": func.max(findings.c.new_version),
        "cves": all_ids(findings.c.fix_id),
        "exploited": any_row(fixes.c.exploited_since.is_not(None)),
        "critical": any_row(findings.c.critical_since.is_not(None)),
        "urgent_since": func.min(deadlines.since),
        "reason": OBSTACLE,
        "machine_id": machines.c.id,
    }
    labelled = {name: column.label(name) for name, column in columns.items()}
    listed = _grouped(asked, deadlines.overdue(asked.now, _within(asked))).group_by(labelled["reason"])
    listed = listed.with_only_columns(*labelled.values())
    sortable = {name: column for name, column in labelled.items() if name not in ("cves", "reason")}
    order = [labelled["exploited"].desc(), labelled["due_at"], machines.c.hostname_key, *_FINDING]
    order.append(labelled["reason"].nulls_first())
    return _Explained(listed, {**sortable, "hostname": machines.c.hostname_key}, order, count_with_page=True)


def _left_out(asked: Asked) -> Iterator[str]:
    passed = Deadlines(asked.connection).passed_by(asked.now + _within(asked))
    ignored = findings.c.ignored
    risks, rules = (
        asked.connection.scalar(select(func.count()).select_from(_grouped(asked, passed & which).subquery()))
        for which in (accepted(asked.connection, asked.now) & ~ignored, ignored)
    )
    own = exists().where(places.c.machine_id == machines.c.id)
    in_part = ~own | own.where(places.c.gap.is_not(None), places.c.kind != "process")
    stale = machine_status(asked.connection, asked.now) == "stale"
    unseen = count_machines(asked, or_(machines.c.check_failed, stale, CLONED, in_part))
    if risks or rules:
        yield f"Left out: {risks} accepted by an exception, {rules} ignored by a host's rule; see exceptions."
    if unseen:
        yield (
            f"Left out: what is unseen on {plural(unseen, 'machine')} with a failed check, no recent report, "
            "a shared name or no whole inventory."
        )


QUERY = Query(
    "overdue",
    "One row for each open finding that is past its deadline, the exploited first.",
    [*_FILTERS, _WITHIN],
    _rows,
    warnings=[feeds_at_fault],
    left_out=_left_out,
    for_auditors=True,
)
