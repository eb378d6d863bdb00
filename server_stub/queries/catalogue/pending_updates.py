"""What is unpatched, where, and since when?"""

from sqlalchemy import select

from server_stub.fleet.findings import IS_UPDATE, OPEN, URGENCY
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import (
    CHECKER,
    CVE,
    EXPLOITED,
    HOSTNAME,
    NAME,
    PACKAGE,
    PRIORITY,
    TAG,
    TYPE,
    blind_machines,
    cloned_machines,
    feeds_at_fault,
    true_or_false,
)
from server_stub.queries.period import length_in
from server_stub.store.rows import Rows
from server_stub.store.tables import findings, machines

_FILTERS = (NAME, PACKAGE, TYPE, PRIORITY, CHECKER, HOSTNAME, TAG, CVE, EXPLOITED)
_FIELDS = "checker name current_version new_version type priority first_seen_at source phasing"
_COLUMNS = {name: findings.c[name] for name in _FIELDS.split()}
_OF_IGNORED = {name: findings.c[name] for name in ("ignored_reason", "ignored_until")}


def _rows(asked: Asked) -> Rows:
    ignored = asked.values.get("ignored", False)
    columns = {**_COLUMNS, **_OF_IGNORED} if ignored else _COLUMNS
    listed = select(machines.c.hostname, *columns.values()).join_from(machines, findings)
    listed = listed.where(findings.c.ignored == ignored)
    listed = listed.where(OPEN, IS_UPDATE, asked.where(*_FILTERS))
    if age := asked.values.get("older_than_days"):
        listed = listed.where(findings.c.first_seen_at < asked.now - age)
    sortable = {"hostname": machines.c.hostname_key, **columns, "priority": URGENCY}
    return Rows(listed, sortable, [machines.c.hostname_key, *findings.c["checker", "name", "id"]])


def _of_feeds(asked: Asked) -> list[str]:
    return feeds_at_fault(asked) if asked.values.keys() & {CVE.name, EXPLOITED.name} else []


QUERY = Query(
    "pending_updates",
    "One row for each machine and update that is pending now.",
    [
        *_FILTERS,
        Parameter(
            "older_than_days",
            "Only updates first seen more than so many days ago.",
            length_in("days", least=0),
            input="number",
        ),
        Parameter(
            "ignored",
            "Whether to list the updates that a host's rules ignore, instead of the others.",
            true_or_false,
            choices=("true", "false"),
        ),
    ],
    _rows,
    warnings=[blind_machines, cloned_machines, _of_feeds],
)
