"""What should be patched first, and why?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from server_stub.portions import portions
from server_stub.queries.definition import Asked, Query
from server_stub.queries.filters import HOSTNAME, TAG, blind_machines, feeds_at_fault, package_filter
from server_stub.store.tables import fixes
from server_stub.vulnerabilities.matching import SEVERITIES
from server_stub.vulnerabilities.patch_order import (
    EPSS,
    EXPLOITED,
    MOST_URGENT_FIRST,
    SEVERITY,
    Waiting,
    credit_for,
)
from server_stub.vulnerabilities.rating import unrated
from server_stub.web.rows import Record, Rows

_AT_ONCE = 100
_PACKAGE = package_filter(fixes.c.package)
_FIELDS = ("package", "checker", "machines", "exploited", "epss", "severity", "cves", "reason", "credit")


@dataclass(frozen=True)
class _Packages(Rows):
    """The database ranks them. The rest is worked out only for the rows that are read."""

    waiting: Waiting

    @property
    def fields(self) -> Sequence[str]:
        return _FIELDS

    def read(
        self, connection: Connection, sort: Sequence[str], part: slice | None = None
    ) -> Iterator[Record]:
        ranked = Rows(self.statement, self.sortable, self.order).read(connection, sort, part)
        for records in portions(ranked, _AT_ONCE):
            counts = self.waiting.count_machines([record["package"] for record in records])
            for record in records:
                names, severity = (record["package"], record["checker"]), record["severity"]
                flaws, reason = self.waiting.flaws(*names)
                yield record | {
                    "machines": counts[names],
                    "severity": None if severity is None else SEVERITIES[severity],
                    "cves": [flaw.id for flaw in flaws],
                    "reason": reason,
                    "credit": credit_for(flaws),
                }


def _rows(asked: Asked) -> Rows:
    chosen = asked.values.keys() & {HOSTNAME.name, TAG.name}
    waiting = Waiting(asked.connection, asked.where(HOSTNAME, TAG) if chosen else None)
    sortable = {
        "package": fixes.c.package,
        "checker": fixes.c.checker,
        "machines": waiting.machines(),
        "exploited": EXPLOITED,
        "epss": EPSS,
        "severity": SEVERITY,
    }
    return _Packages(waiting.packages().where(asked.where(_PACKAGE)), sortable, MOST_URGENT_FIRST, waiting)


def _still_rating(asked: Asked) -> Iterator[str]:
    if unrated(asked.connection):
        yield "Some updates are still being matched with the feeds; ask again in a moment."


QUERY = Query(
    "patch_first",
    "One row for each package whose update is for security or fixes a known flaw, the most urgent first.",
    [HOSTNAME, TAG, _PACKAGE],
    _rows,
    warnings=[feeds_at_fault, _still_rating, blind_machines],
)
