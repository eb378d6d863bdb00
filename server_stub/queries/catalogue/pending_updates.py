"""What is unpatched, where, and since when?"""

from sqlalchemy import case, func, select

from protocol.report import PRIORITIES
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import (
    CHECKER,
    HOSTNAME,
    NAME,
    PRIORITY,
    TAG,
    TYPE,
    blind_machines,
    cloned_machines,
    package_filter,
)
from server_stub.queries.period import length_in
from server_stub.store.tables import machines, pending_updates
from server_stub.web.rows import Rows

_PACKAGE = package_filter(func.coalesce(pending_updates.c.source_package, pending_updates.c.name))
_FILTERS = (NAME, _PACKAGE, TYPE, PRIORITY, CHECKER, HOSTNAME, TAG)
_FIELDS = "checker name current_version new_version type priority first_seen_at source phasing"
_COLUMNS = {name: pending_updates.c[name] for name in _FIELDS.split()}
_OF_IGNORED = {name: pending_updates.c[name] for name in ("ignored_reason", "ignored_until")}
_URGENCY = case({name: rank for rank, name in enumerate(PRIORITIES)}, value=pending_updates.c.priority)


def _rows(asked: Asked) -> Rows:
    ignored = asked.values.get("ignored", False)
    columns = {**_COLUMNS, **_OF_IGNORED} if ignored else _COLUMNS
    listed = select(machines.c.hostname, *columns.values()).join_from(machines, pending_updates)
    listed = listed.where(pending_updates.c.ignored == ignored)
    listed = listed.where(pending_updates.c.resolved_at.is_(None), asked.where(*_FILTERS))
    if age := asked.values.get("older_than_days"):
        listed = listed.where(pending_updates.c.first_seen_at < asked.now - age)
    sortable = {"hostname": machines.c.hostname_key, **columns, "priority": _URGENCY}
    return Rows(listed, sortable, [machines.c.hostname_key, *pending_updates.c["checker", "name", "id"]])


def _true_or_false(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return text.lower() == "true"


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
            "With true, the updates that a host's rules ignore instead of the others.",
            _true_or_false,
            choices=("true", "false"),
        ),
    ],
    _rows,
    warnings=[blind_machines, cloned_machines],
)
