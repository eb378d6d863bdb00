"""What one report means for its machine."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

from sqlalchemy import Connection

from server_stub.fleet.redating import note_changed_history
from server_stub.ingest.chains import place_in_chain
from server_stub.ingest.clones import Belief, weigh_turns
from server_stub.ingest.dating import date_report
from server_stub.ingest.pending import Comparison, Unlisted
from server_stub.ingest.submission import Submission
from server_stub.store.columns import AnyRow

_EARLIEST = datetime.min.replace(tzinfo=timezone.utc)
_INSTANT = timedelta(microseconds=1)


@dataclass(frozen=True, slots=True)
class Arrival:
    submission: Submission
    machine: AnyRow  # its locked row, from before this report
    dated_at: datetime
    belief: Belief
    late: bool = False  # it goes into history, and does not become the current report
    turn: bool = False

    @property
    def has_new_body(self) -> bool:
        return bool(self.submission.body_hash != self.machine.body_hash)

    def comparison(self) -> Comparison | None:
        """None if it changes no pending update. No turn of two machines may count as a patch."""
        ended = self.machine.cloned_at and not self.belief.cloned_at
        if self.late or not (self.has_new_body or self.turn or ended):
            return None
        unlisted: Unlisted = "keep" if self.belief.cloned_at else "drop" if ended else "resolve"
        turns_since = self.belief.turns_since if self.turn else None
        return Comparison(self.submission.body, self.dated_at, unlisted, turns_since)

    def report_row(self, body_id: int) -> dict[str, object]:
        submission = self.submission
        return {
            "machine_id": self.machine.id,
            "body_id": body_id,
            "timestamp": submission.timestamp,
            "dated_at": self.dated_at,
            "received_at": submission.received_at,
            "durations": submission.durations,
            "key_hash": submission.key_hash,
            "run": submission.run,
            "previous_run": submission.previous_run,
            "cloned": self.belief.cloned_at is not None,
            **submission.summary,
        }

    def state(self) -> dict[str, object]:
        """What the machine's row takes from its current report."""
        submission = self.submission
        return {
            "body_hash": submission.body_hash,
            "checked_at": submission.timestamp,
            "dated_at": self.dated_at,
            "last_report_at": submission.received_at,
            "run": self.machine.run if submission.run is None else submission.run,
            **self.belief._asdict(),
            **submission.summary,
        }


def receive(connection: Connection, machine: AnyRow, submission: Submission) -> Arrival:
    """Also corrects the machine's history, where the report shows it to be wrong."""
    late, turn = place_in_chain(connection, machine, submission)
    if late:
        note_changed_history(connection, machine.id)
        current = max(machine.dated_at, _EARLIEST + _INSTANT)
        dated_at = min(submission.timestamp, current - _INSTANT)
        return Arrival(submission, machine, dated_at, Belief(machine.cloned_at), late=True)
    dated_at = date_report(connection, machine, submission)
    belief = weigh_turns(connection, machine, turn, dated_at, submission.received_at)
    return Arrival(submission, machine, dated_at, belief, turn=turn is not None)
