"""Schedules: the five fields of cron, and a time zone."""

from datetime import datetime, timezone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError

_RULE = "must be five cron fields and a time zone, as in `0 6 * * MON Europe/Berlin`"


def next_due(schedule: str, after: datetime) -> datetime:
    """Raises ValueError with the rule. Without a zone it is UTC."""
    words = schedule.split()
    if len(words) not in (5, 6):
        raise ValueError(_RULE)
    zone = words[5] if len(words) == 6 else "UTC"
    try:
        local = after.astimezone(ZoneInfo(zone))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{_RULE}; {zone!r} is no time zone") from None
    try:
        # In an hour that the clocks repeat, cronsim can give a time of its first pass, which is over.
        times = (time.astimezone(timezone.utc) for time in CronSim(" ".join(words[:5]), local))
        return next(time for time in times if time > after)
    except (CronSimError, ValueError) as error:
        raise ValueError(f"{_RULE}; {str(error).lower()}") from None
    except StopIteration:
        raise ValueError("is never due") from None
