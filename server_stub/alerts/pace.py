"""Whether an audience's news makes a message now. A message takes all of its news along."""

from collections.abc import Sequence

from server_stub.alerts.message import GOOD, ROUTINE, News
from server_stub.alerts.uptime import WEEK, Moment, Timers

_MOST = 4  # messages that a team can save up, or owe


def goes_out(news: Sequence[News], audience: str, timers: Timers, now: Moment) -> bool:
    """A team earns one message a week, and each message spends one. Routine news waits a week at most."""
    spent = max(timers.refilled_at.get(audience, 0) - now.uptime, 0) / WEEK
    held_since = timers.held_since.pop(audience, now.uptime)
    left = max(_MOST - spent, ROUTINE if now.uptime - held_since >= WEEK else 0)
    ready = [one for one in news if one.needs <= left]
    if not any(one.urgent for one in ready):
        waited = now.uptime - timers.follow_ups.get(audience, timers.last_follow_up)
        if not ready or waited < now.follow_up_pause:
            if any(one.needs != GOOD for one in news):
                timers.held_since[audience] = held_since
            return False
        timers.follow_ups[audience] = now.uptime
    if audience:
        timers.refilled_at[audience] = now.uptime + min(spent + 1, 2 * _MOST) * WEEK
    return True
