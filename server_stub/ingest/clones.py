"""Believing that two machines share a name: from the second turn, and until the turns have stopped.

One turn is no proof. A host that goes back to its disk from before a reinstall makes one too.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from server_stub.fleet.dates import note_changed_history
from server_stub.ingest.chains import Turn
from server_stub.store.columns import AnyRow
from server_stub.store.settings import load_settings
from server_stub.store.tables import reports

_LONGEST_WAIT = timedelta(days=16)  # for the next turn; enough for a clone that reports once a week


class Belief(NamedTuple):
    """Columns of `machines`."""

    cloned_at: datetime | None = None
    turns_since: datetime | None = None
    turns_left: int | None = None


def weigh_turns(
    connection: Connection, machine: AnyRow, turn: Turn | None, dated_at: datetime, now: datetime
) -> Belief:
    """What is believed after this report. A new belief also marks the history that it covers."""
    if not turn and machine.turns_left is None:
        return Belief()
    stale_after = load_settings(connection).stale_after
    left = timedelta(seconds=machine.turns_left or 0)
    # One long silence, as in an outage or a jump of the clock, does not show that the others are gone.
    left -= min(max(now - machine.last_report_at, timedelta(0)), max(left, stale_after) / 2)
    if turn:
        left = max(left, stale_after, min(2 * (dated_at - turn.last_heard), _LONGEST_WAIT))
        since = min(turn.interrupted, machine.turns_since or turn.interrupted)
        cloned_at = machine.cloned_at or (None if machine.turns_left is None else now)
        belief = Belief(cloned_at, since, _seconds(left))
    elif _seconds(left) > 0:
        return Belief(machine.cloned_at, machine.turns_since, _seconds(left))
    else:
        belief = Belief()
    if (belief.cloned_at, belief.turns_since) != (machine.cloned_at, machine.turns_since):
        note_changed_history(connection, machine.id)
        if belief.cloned_at:
            covered = reports.c.machine_id == machine.id, reports.c.dated_at >= belief.turns_since
            connection.execute(reports.update().where(*covered).values(cloned=True))
    return belief


def _seconds(length: timedelta) -> int:
    return round(length.total_seconds())
