"""A valid report on its way to the database."""

import hashlib
from datetime import datetime

from pydantic_core import from_json

from protocol import Report
from server_stub.fleet.machines import hostname_key
from server_stub.fleet.reports import body_of, durations_of
from server_stub.fleet.tokens import Token

_SLOW_TO_REBUILD = 64 * 1024


class Submission:
    """Works out all that needs no database, so that none of it is done under the write lock."""

    def __init__(self, report: Report, token: Token, received_at: datetime, key: str | None = None) -> None:
        """`key` is the Idempotency-Key."""
        self.hostname = report.hostname
        self.timestamp = report.timestamp
        self.durations = durations_of(report)
        self.token = token
        self.received_at = received_at
        self.hostname_key = hostname_key(report.hostname)
        self.key_hash = hashlib.sha256(key.encode()).digest()[:16] if key else None
        self.body = body_of(report)
        self.body_hash = hashlib.sha256(self.body).digest()
        self.summary = {
            "total_updates": report.total_updates,
            "security_updates": sum(
                update.is_security for checker in report.checkers for update in checker.updates
            ),
            "has_security": report.has_security,
            "check_failed": report.check_failed,
        }
        # Only a changed report is needed again. Memory that is freed at once is reused while still cached.
        self._report = report if len(self.body) > _SLOW_TO_REBUILD else None

    @property
    def report(self) -> Report:
        """Its durations may be left out."""
        if self._report is None:
            self._report = Report.model_validate({**from_json(self.body), "timestamp": self.timestamp})
        return self._report

    def dated_after(self, previous: datetime | None) -> datetime:
        """Its date in history: its timestamp, held between the previous date and its own arrival."""
        dated_at = min(self.timestamp, self.received_at)
        return max(dated_at, previous) if previous else dated_at
