"""The report that an agent posts, its limits, and the status rule. Agent and receiver share them."""

from protocol.report import (
    MAX_BODY_BYTES,
    REPORT_PATH,
    CheckerResult,
    Priority,
    Receipt,
    Report,
    Update,
    UpdateType,
)
from protocol.status import STALE_AFTER, Status, status_of

__all__ = [
    "MAX_BODY_BYTES",
    "REPORT_PATH",
    "STALE_AFTER",
    "CheckerResult",
    "Priority",
    "Receipt",
    "Report",
    "Status",
    "Update",
    "UpdateType",
    "status_of",
]
