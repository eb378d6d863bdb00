"""A valid report on its way to the database."""

import hashlib
from datetime import datetime

from protocol import Report
from server_stub.fleet.machines import hostname_key
from server_stub.fleet.reports import body_of, durations_of
from server_stub.fleet.tokens import Token
from server_stub.ingest.inventories import Inventories
from server_stub.store.columns import storable


class Submission:
    """Works out all that needs no database, so that none of it is done under the write lock.
    It keeps the report only as `body`, which takes a fraction of the memory."""

    def __init__(self, report: Report, token: Token, received_at: datetime, key: str | None = None) -> None:
        """`key` is the Idempotency-Key. `report` is used up."""
        self.hostname = report.hostname
        self.timestamp = report.timestamp
        self.durations = durations_of(report)
        self.token = token
        self.received_at = received_at
        self.hostname_key = hostname_key(report.hostname)
        self.key_hash = _hash(key)[:16] if key else None
        self.run = _run_number(report.run_id)
        self.previous_run = _run_number(report.previous_run_id)
        self.inventories = Inventories(report)
        _encode_free_texts(report)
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
        self.tags = list(dict.fromkeys(map(storable, report.tags or ())))
        self.facts = {
            "hostname": report.hostname,
            "tags": self.tags,
            "os": report.os,
            "agent_version": report.agent_version,
        }

    def follows(self, run: int | None) -> bool:
        return run is not None and self.previous_run == run


def _encode_free_texts(report: Report) -> None:
    """With one emoji a text takes four bytes a character, and writing JSON from it three more."""
    for fields in map(vars, report.checkers):
        for name in "summary", "error", "update_hint":
            if isinstance(text := fields[name], str) and not text.isascii():
                fields[name] = text.encode()


def _hash(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


def _run_number(run_id: str | None) -> int | None:
    return int.from_bytes(_hash(run_id)[:8], "big", signed=True) if run_id else None
