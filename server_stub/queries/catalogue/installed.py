"""What is installed where?"""

from collections.abc import Iterator

from sqlalchemy import func, select

from protocol.text import plural
from server_stub.fleet.installed import INSTALLED, LACKS_INVENTORY, among
from server_stub.fleet.machines import CLONED, as_like
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import HOSTNAME, TAG, blind_machines, closed_containers, count_machines
from server_stub.store.rows import Rows
from server_stub.store.tables import machines, packages, places

_NAME = Parameter(
    "name",
    "A package's name or its source's, or a pattern with * and ?.",
    condition=lambda pattern: (
        packages.c.name.ilike(as_like(pattern), escape="/")
        | packages.c.source_package.ilike(as_like(pattern), escape="/")
    ),
    mandatory=True,
    multi_valued=True,
)
_VERSION = Parameter(
    "version",
    "A version, or a pattern with * and ?.",
    condition=lambda pattern: packages.c.version.ilike(as_like(pattern), escape="/"),
    multi_valued=True,
)


def _rows(asked: Asked) -> Rows:
    columns = {
        "hostname": machines.c.hostname,
        "checker": places.c.checker,
        "source": func.nullif(places.c.name, ""),
        **{name: packages.c[name] for name in ("name", "version", "source_package")},
        "cloned": CLONED,
    }
    listed = select(*(column.label(name) for name, column in columns.items()))
    listed = listed.select_from(INSTALLED.join(machines, machines.c.id == places.c.machine_id))
    # The running kernel is listed once, as installed.
    wanted = among(asked.connection, asked.where(_NAME, _VERSION), ~packages.c.is_running)
    order = [
        machines.c.hostname_key,
        *places.c["checker", "name", "id"],
        *packages.c["name", "version", "id"],
    ]
    return Rows(listed.where(wanted, asked.where(HOSTNAME, TAG)), {**columns, "hostname": order[0]}, order)


def _doubts(asked: Asked) -> Iterator[str]:
    if count := count_machines(asked, LACKS_INVENTORY):
        yield f"Packages may be missing for {plural(count, 'machine')} with no inventory, or only a part."
    if count := count_machines(asked, CLONED):
        yield f"Several machines share {plural(count, 'hostname')}, whose rows are those of any of them."


QUERY = Query(
    "installed",
    "One row for each place where a package is installed, with or without an update.",
    [_NAME, _VERSION, HOSTNAME, TAG],
    _rows,
    warnings=[_doubts, closed_containers, blind_machines],
)
