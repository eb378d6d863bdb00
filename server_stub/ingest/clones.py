"""Whether two machines share a name: from the second alternation, and until those have stopped.

The first only raises a suspicion. A host that goes back to its disk from before a reinstall makes one too.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from server_stub.fleet.dates import note_changed_history
from server_stub.ingest.run_order import Alternation
from server_stub.store.columns import AnyRow
from server_stub.store.settings import load_settings
from server_stub.store.tables import reports

_LONGEST_WAIT = timedelta(days=16)  # for the next alternation; enough for a clone that reports once a week


class CloneState(NamedTuple):
    """Columns of `machines`."""

    cloned_at: datetime | None = None
    suspected_since: datetime | None = None
    suspected_for: int | None = None


def clone_state_after(
    connection: Connection,
    machine: AnyRow,
    alternation: Alternation | None,
    dated_at: datetime,
    now: datetime,
) -> CloneState:
    """When a name turns out to be shared, this also marks the history that the suspicion covers."""
    if not alternation and machine.suspected_for is None:
        return CloneState()
    stale_after = load_settings(connection).stale_after
    left = timedelta(seconds=machine.suspected_for or 0)
    # One long silence, as in an outage or a jump of the clock, does not show that the others are gone.
    left -= min(max(now - machine.last_report_at, timedelta(0)), max(left, stale_after) / 2)
    if alternation:
        left = max(left, stale_after, min(2 * (dated_at - alternation.last_heard), _LONGEST_WAIT))
        since = min(alternation.interrupted, machine.suspected_since or alternation.interrupted)
        cloned_at = machine.cloned_at or (None if machine.suspected_for is None else now)
        state = CloneState(cloned_at, since, _seconds(left))
    elif _seconds(left) > 0:
        return CloneState(machine.cloned_at, machine.suspected_since, _seconds(left))
    else:
        state = CloneState()
    if (state.cloned_at, state.suspected_since) != (machine.cloned_at, machine.suspected_since):
        note_changed_history(connection, machine.id)
        if state.cloned_at:
            covered = reports.c.machine_id == machine.id, reports.c.dated_at >= state.suspected_since
            connection.execute(reports.update().where(*covered).values(cloned=True))
    return state


def _seconds(length: timedelta) -> int:
    return round(length.total_seconds())
