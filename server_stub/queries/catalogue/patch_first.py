"""What should be patched first, and why?"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from sqlalchemy import Connection

from server_stub.feeds.entries import SEVERITIES
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import on_machines
from server_stub.fleet.patch_first import Leader, PatchFirst, credit_for
from server_stub.queries.definition import Asked, Query
from server_stub.queries.filters import HOSTNAME, TAG, blind_machines, feeds_at_fault, package_filter
from server_stub.store.rows import Record, Records
from server_stub.store.tables import fixes, flaws

_PACKAGE = package_filter(fixes.c.package)
_FIELDS = "package checker machines exploited epss severity cves reason credit out_of_reach exposure"
_SORTABLE: dict[str, Any] = {
    **{
        name: lambda row, name=name: getattr(row["leader"], name)
        for name in ("package", "checker", "machines")
    },
    **{
        name: lambda row, name=name: getattr(row["leader"].fix, name)
        for name in ("exploited", "epss", "severity")
    },
    "exposure": lambda row: row["leader"].exposure,
}


class _Packages(Records):
    """Only the rows that are read are worked out."""

    def __init__(self, order: PatchFirst) -> None:
        super().__init__((), _FIELDS.split(), _SORTABLE)
        self._order = order

    def count(self, _: Connection) -> int:
        return self._order.count()

    def read(
        self, connection: Connection, sort: Sequence[str], part: slice | None = None
    ) -> Iterator[Record]:
        leaders = self._order.leaders()
        if any(sort):
            rows = Records([{"leader": one} for one in leaders], (), _SORTABLE).read(connection, sort)
            leaders = (row["leader"] for row in rows)
        return map(
            partial(self._record, connection), islice(leaders, part and part.start, part and part.stop)
        )

    def _record(self, connection: Connection, leader: Leader) -> Record:
        (worst, reason, out_of_reach), own = self._order.explain(leader), self._order.flaws(leader)
        names = connection.scalars(own.with_only_columns(flaws.c.name)).all()
        credited = (
            worst and worst.notice and connection.execute(own.with_only_columns(*flaws.c["url", "notice"]))
        )
        return {
            **{name: key({"leader": leader}) for name, key in _SORTABLE.items()},
            "severity": None if leader.fix.severity is None else SEVERITIES[leader.fix.severity],
            "cves": list(dict.fromkeys(names)),
            "reason": reason,
            "credit": credit_for(credited or ()),
            "out_of_reach": out_of_reach,
        }


def _rows(asked: Asked) -> Records:
    chosen = (
        [on_machines(asked.where(HOSTNAME, TAG))] if asked.values.keys() & {HOSTNAME.name, TAG.name} else []
    )
    return _Packages(
        PatchFirst(asked.connection, asked.where(_PACKAGE), ~accepted(asked.connection, asked.now), *chosen)
    )


QUERY = Query(
    "patch_first",
    "One row for each package that has a security update or a flaw with a fix, the most urgent first.",
    [HOSTNAME, TAG, _PACKAGE],
    _rows,
    warnings=[feeds_at_fault, blind_machines],
)
