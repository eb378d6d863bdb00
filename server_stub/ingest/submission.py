"""A valid report on its way to the database."""

import hashlib
from datetime import datetime, timedelta
from functools import cached_property

from protocol import Report
from server_stub.findings.fixes import Fix
from server_stub.fleet.machines import hostname_key
from server_stub.fleet.reports import body_of, durations_of, updater_times_of
from server_stub.fleet.tokens import Token
from server_stub.ingest.endings import Checks
from server_stub.ingest.places import Places
from server_stub.ingest.updates import Listed, listed_in
from server_stub.store.columns import storable

_DAY, _LONGEST_RUN, _FAR = timedelta(days=1), timedelta(hours=1), timedelta(days=3650)


class Submission:
    """Works out what every report needs, so that it is not done under the write lock."""

    def __init__(self, report: Report, token: Token, received_at: datetime, key: str | None = None) -> None:
        """`key` is the Idempotency-Key."""
        self._report, self.token, self.received_at = report, token, received_at
        self.hostname, self.timestamp = report.hostname, report.timestamp
        self.tags = list(dict.fromkeys(map(storable, report.tags or ())))
        self.os, self.agent_version = report.os, report.agent_version
        self.errors = [(one.name, one.error) for one in report.checkers if one.error]
        self.hints = [
            (storable(one.name), storable(one.update_hint)) for one in report.checkers if one.update_hint
        ]
        self.times = {"durations": durations_of(report), "updater_times": updater_times_of(report)}
        self.hostname_key = hostname_key(report.hostname)
        self.key_hash = _hash(key)[:16] if key else None
        self.run = _run_number(report.run_id)
        self.previous_run = _run_number(report.previous_run_id)
        self.places, self.checks = Places(report), Checks(report)
        self.updaters = {one.name: one.automatic_updates for one in report.checkers if one.automatic_updates}
        self.body = body_of(report)
        self.body_hash = hashlib.sha256(self.body + self.places.digest).digest()
        self.summary = {
            "total_updates": report.total_updates,
            "security_updates": sum(
                one.is_security for checker in report.checkers for one in checker.updates
            ),
            "has_security": report.has_security,
            "check_failed": report.check_failed,
        }

    @cached_property
    def listed(self) -> tuple[list[Listed], dict[int, Fix]]:
        """Only a changed report needs these. Its models, which are ten times its size, then make room."""
        listed = listed_in(self._report, self.places)
        del self._report
        return listed

    @property
    def installed_by(self) -> datetime:
        """When the host's automatic updates will next have run, by its own clock."""
        far = self.received_at + _FAR
        runs = (one.next_run_at for one in self.updaters.values() if one.next_run_at)
        return min(max(runs, default=min(self.timestamp, far) + _DAY), far) + _LONGEST_RUN

    def follows(self, run: int | None) -> bool:
        return run is not None and self.previous_run == run


def _hash(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


def _run_number(run_id: str | None) -> int | None:
    return int.from_bytes(_hash(run_id)[:8], "big", signed=True) if run_id else None
