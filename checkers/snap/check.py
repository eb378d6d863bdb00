"""One check: what is installed, what the store offers for it, and what keeps snapd from installing that."""

from datetime import datetime, timedelta, timezone
from pathlib import Path

from checkers import AutomaticUpdates, Deadline, Result
from checkers.snap.snapd import Revision, Snapd
from protocol.text import plural

HELD = "held"
RUNNING = "waits for its apps to close"
_FOR_EVER = timedelta(days=100 * 365)  # snapd writes a date some 290 years ahead


def check(socket: Path, deadline: Deadline) -> Result:
    snapd = Snapd(socket, deadline)
    installed = {snap.name: snap for snap in snapd.installed()}
    schedule = snapd.schedule()
    result = Result(notes=[plural(len(installed), "snap")])
    result.not_checked = [f"{name} ({why})" for name, snap in installed.items() if (why := _unasked(snap))]
    paused = _held(schedule.hold)
    if paused:
        result.notes.append(f"automatic refreshes are {paused}")
    is_on = not paused and schedule.timer != "managed"
    result.automatic_updates = AutomaticUpdates(enabled=is_on, next_run_at=schedule.next if is_on else None)
    for offer in snapd.candidates():
        if (snap := installed.get(offer.name)) and snap.revision != offer.revision:
            update = result.add(
                snap.name, _label(snap), _label(offer), source=snap.channel, phasing=_obstacle(snap)
            )
            update.automatic = is_on and not update.phasing
    return result


def _label(snap: Revision) -> str:
    """Two revisions often have the same version."""
    return f"{snap.version} ({snap.revision})".strip()


def _unasked(snap: Revision) -> str | None:
    """Why snapd does not ask the store about it."""
    if snap.revision.startswith("x"):
        return "not from the store"
    if snap.status != "active":
        return "disabled"
    return "in devmode" if snap.devmode else None


def _obstacle(snap: Revision) -> str | None:
    if held := _held(snap.hold):
        return held
    if _held(snap.gating_hold):
        return f"{HELD} by another snap"
    if snap.inhibited:
        return RUNNING
    return "failed before" if snap.failures else None


def _held(until: datetime | None) -> str | None:
    now = datetime.now(timezone.utc)
    if not until or until <= now:
        return None
    return HELD if until - now > _FOR_EVER else f"{HELD} until {until.date()}"
