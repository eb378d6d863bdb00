"""A report at rest: a body that many reports share, and the little that differs on every run."""

import json
import zlib
from typing import Any

from sqlalchemy import Connection, select

from protocol import Report
from server_stub.problems import NotFound
from server_stub.store.columns import AnySelect
from server_stub.store.tables import bodies, reports

_NOT_IN_BODY: dict[str, Any] = {
    **dict.fromkeys(("timestamp", "run_id", "previous_run_id"), True),
    "checkers": {"__all__": {"duration_ms", "update_command"}},
}


def body_of(report: Report) -> bytes:
    return report.__pydantic_serializer__.to_json(report, exclude=_NOT_IN_BODY, exclude_none=True)


def durations_of(report: Report) -> str | None:
    """Each checker's `duration_ms`, in order: `412,,95`."""
    spelled = ("" if checker.duration_ms is None else str(checker.duration_ms) for checker in report.checkers)
    return ",".join(spelled).rstrip(",") or None


def load_report(connection: Connection, report_id: int) -> dict[str, Any]:
    """As it was sent, less unknown and null fields, with `id`, `machine_id` and `received_at`."""
    found = select(reports, bodies.c.compressed).join(bodies).where(reports.c.id == report_id)
    row = connection.execute(found).first()
    if row is None:
        raise NotFound(f"There is no report {report_id}.")
    body = json.loads(zlib.decompress(row.compressed))
    for checker, duration in zip(body["checkers"], (row.durations or "").split(","), strict=False):
        if duration:
            checker["duration_ms"] = int(duration)
    return {
        "id": row.id,
        "machine_id": row.machine_id,
        "received_at": row.received_at,
        "timestamp": row.timestamp,
        **body,
    }


def history_rows(machine_id: int) -> AnySelect:
    """A machine's reports, as its history lists them."""
    return select(
        reports.c.id,
        reports.c.machine_id,
        reports.c.timestamp,
        reports.c.dated_at,
        reports.c.received_at,
        reports.c.total_updates,
        reports.c.has_security,
        reports.c.check_failed,
    ).where(reports.c.machine_id == machine_id)
