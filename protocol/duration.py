"""Lengths of time as settings and flags spell them: `90s`, `6h`, `1h30m`."""

import re
from datetime import timedelta

_SECONDS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_PART = r"(\d{1,9}(?:\.\d{1,9})?) *(ms|[wdhms]) *"
_LONGEST = timedelta(days=36500)


def parse_duration(text: str) -> timedelta:
    """Raises ValueError with a message for the user."""
    spelled = text.strip().lower()
    if not re.fullmatch(f"(?:{_PART})+", spelled):
        raise ValueError(
            f"{text!r} is not a length of time; write a number and a unit (s, m, h, d, w), as in 90s or 6h"
        )
    seconds = sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, spelled))
    if seconds > _LONGEST.total_seconds():
        raise ValueError(f"{text!r} is too long; the most is {format_duration(_LONGEST)}")
    return timedelta(seconds=seconds)


def format_duration(duration: timedelta) -> str:
    """The exact spelling in the largest unit that needs no fraction."""
    seconds = duration.total_seconds()
    for unit in "dhm":
        if seconds and seconds % _SECONDS[unit] == 0:
            return f"{seconds / _SECONDS[unit]:.0f}{unit}"
    return f"{seconds:.3f}".rstrip("0").rstrip(".") + "s"


def rough_duration(duration: timedelta) -> str:
    """For an age in a sentence: `3 hours`, `1 day`."""
    seconds = max(duration.total_seconds(), 0)
    unit = next((unit for unit in ("day", "hour", "minute") if seconds >= _SECONDS[unit[0]]), "second")
    count = int(seconds // _SECONDS[unit[0]])
    return f"{count} {unit}{'' if count == 1 else 's'}"
