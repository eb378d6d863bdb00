"""The receiver's time. Everything asks a Clock for it, so that a test can replay months."""

import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone

from pydantic import TypeAdapter

Clock = Callable[[], datetime]

SKEW = timedelta(minutes=1)  # by which the clocks of two receivers may differ

_TIME = TypeAdapter(datetime)
_DAY = r"\d{4}-\d\d-\d\d"


def system_clock() -> datetime:
    return datetime.now(timezone.utc)


def parse_moment(text: str, of_the_day: time) -> datetime:
    """A time as a user types it, or a UTC day with that time of day."""
    try:
        if re.fullmatch(_DAY, text):
            moment = datetime.combine(date.fromisoformat(text), of_the_day)
        elif re.match(_DAY, text):
            # An offset's + that was typed into a URL arrives as a space.
            moment = _TIME.validate_python(re.sub(r"(:[\d.]+) (\d\d:?\d\d)$", r"\1+\2", text))
        else:
            raise ValueError(text)
    except ValueError:
        raise ValueError("must be a day or a time, such as 2026-03-01 or 2026-03-01T12:00:00Z") from None
    if not 1970 <= moment.year < 9999:
        raise ValueError("must lie between the years 1970 and 9998")
    return moment.astimezone(timezone.utc) if moment.tzinfo else moment.replace(tzinfo=timezone.utc)
