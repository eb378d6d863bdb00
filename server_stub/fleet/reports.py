"""A report at rest: a body that many reports share, and the little that differs on every run."""

import threading
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import Any

from pydantic_core import from_json, to_json
from sqlalchemy import Connection, LargeBinary, func, select

from protocol import MAX_BODY_BYTES, Report
from server_stub.problems import NotFound
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import bodies, reports

LONG_BEFORE = timedelta(hours=1)  # its arrival, for a report's timestamp
_LARGE = 512 * 1024
_ONE_LARGE = threading.RLock()
_TIMES = {"last_success_at", "next_run_at"}
_NOT_IN_BODY: dict[str, Any] = {
    **dict.fromkeys(("timestamp", "run_id", "previous_run_id"), True),
    "checkers": {
        "__all__": {
            **dict.fromkeys(("duration_ms", "update_command", "inventory"), True),
            "automatic_updates": _TIMES,
        }
    },
}


def room_for(body_size: int) -> AbstractContextManager[object]:
    """Parsed, the longest report takes a third of the receiver's memory, so long ones wait for each other."""
    return _ONE_LARGE if body_size > _LARGE else nullcontext()


@contextmanager
def opened_report(connection: Connection, report_id: int) -> Iterator[dict[str, Any]]:
    """`load_report` within `room_for`. The report is emptied at the end of the block."""
    with room_for(0 if is_short(connection, report_id) else MAX_BODY_BYTES):
        report = load_report(connection, report_id)
        yield report
        report.clear()


def is_short(connection: Connection, report_id: int) -> bool:
    start = select(func.substr(bodies.c.compressed, 1, 2 * _LARGE, type_=LargeBinary))
    compressed = connection.scalar(start.join_from(reports, bodies).where(reports.c.id == report_id))
    return len(zlib.decompressobj().decompress(compressed or b"", _LARGE + 1)) <= _LARGE


def made_long_before(machine: AnyRow) -> bool:
    """Whether its current report is much older than its arrival, or its host's clock behind."""
    return bool(machine.last_report_at - machine.checked_at > LONG_BEFORE)


def body_of(report: Report) -> bytes:
    return to_json(report, exclude=_NOT_IN_BODY, exclude_none=True)


def durations_of(report: Report) -> str | None:
    """Each checker's `duration_ms`, in order: `412,,95`."""
    spelled = ("" if checker.duration_ms is None else str(checker.duration_ms) for checker in report.checkers)
    return ",".join(spelled).rstrip(",") or None


def updater_times_of(report: Report) -> str | None:
    """By each checker's number. They move every day, and are no change of the machine."""
    times = {
        number: checker.automatic_updates.model_dump(include=_TIMES, exclude_none=True)
        for number, checker in enumerate(report.checkers)
        if checker.automatic_updates
    }
    return to_json(times).decode() if any(times.values()) else None


def load_report(connection: Connection, report_id: int) -> dict[str, Any]:
    """As sent, less inventories, nulls and unknown fields, with `id`, `machine_id` and `received_at`."""
    found = select(reports, bodies.c.compressed).join(bodies).where(reports.c.id == report_id)
    row = connection.execute(found).first()
    if row is None:
        raise NotFound(f"There is no report {report_id}.")
    body = from_json(zlib.decompress(row.compressed), cache_strings="keys")  # cached values would pin memory
    for checker in body["checkers"]:
        checker.pop("inventory", None)  # an earlier release kept their ids here
    for checker, duration in zip(body["checkers"], (row.durations or "").split(","), strict=False):
        if duration:
            checker["duration_ms"] = int(duration)
    for number, times in from_json(row.updater_times or "{}").items():
        body["checkers"][int(number)]["automatic_updates"] |= times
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
