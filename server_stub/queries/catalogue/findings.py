"""What is wrong where, whether or not an update is on offer?"""

from sqlalchemy import case, func, select

from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import LISTED, OBSTACLE, OBSTACLES, OPEN, any_row
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import (
    CHECKER,
    CVE,
    EXPLOITED,
    HOSTNAME,
    PACKAGE,
    TAG,
    blind_machines,
    feeds_at_fault,
    true_or_false,
)
from server_stub.store.rows import Rows
from server_stub.store.tables import findings, fixes, machines

_FILTERS = PACKAGE, CVE, EXPLOITED, CHECKER, HOSTNAME, TAG
_ACCEPTED = Parameter(
    "accepted", "Whether an exception sets it aside.", true_or_false, choices=("true", "false")
)


def _rows(asked: Asked) -> Rows:
    is_accepted = accepted(asked.connection, asked.now)
    finding = findings.c["checker", "package", "place"]
    obstacle = case(OBSTACLES, value=OBSTACLE).label("out_of_reach")
    columns = {
        "hostname": machines.c.hostname,
        **{column.name: column for column in finding},
        "current_version": func.min(findings.c.current_version),
        "new_version": func.max(findings.c.new_version),
        "exploited": any_row(fixes.c.exploited_since.is_not(None)),
        "first_seen_at": func.min(findings.c.first_seen_at),
        "due_at": func.min(Deadlines(asked.connection).shown),
        "accepted": ~any_row(~is_accepted),
        "out_of_reach": obstacle,
        "machine_id": machines.c.id,
    }
    listed = select(
        *(column if column is obstacle else column.label(name) for name, column in columns.items())
    ).join_from(findings, machines)
    listed = listed.join(fixes, fixes.c.id == findings.c.fix_id).where(OPEN, LISTED, asked.where(*_FILTERS))
    if (wanted := asked.values.get(_ACCEPTED.name)) is not None:
        listed = listed.where(is_accepted if wanted else ~is_accepted)
    order = [machines.c.hostname_key, *finding, obstacle.nulls_first()]
    return Rows(listed.group_by(machines.c.id, *finding, obstacle), {**columns, "hostname": order[0]}, order)


QUERY = Query(
    "findings",
    "One row for each machine and place behind Patch first, with what keeps a fix out of reach.",
    [*_FILTERS, _ACCEPTED],
    _rows,
    warnings=[feeds_at_fault, blind_machines],
)
