"""Reading the values that several layouts share. One that cannot be read counts as absent."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timezone
from functools import lru_cache

from cvss import CVSS3, CVSS4, CVSSError

from protocol.text import shorten
from server_stub.feeds.entries import ANY_FLAW, CVE, FLAW_ID, SEVERITIES, Entry, Range, Record, Skipped
from server_stub.feeds.formats.files import Refused

_LONGEST_TITLE = 160
_MOST_IDS = 1000
_TIME = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d:\d\d)[.\d]*(?:([+-]\d\d):?(\d\d))?)?")
_OTHER_WORDS = {"important": "high", "moderate": "medium", "negligible": "low"}


def unless_broken(place: str, raw: object, entries: Iterable[Entry]) -> list[Entry]:
    """One record's entries. `raw` is searched for the ids of a record that has to be skipped."""
    try:
        found = list(entries)
        for entry in found:
            if isinstance(entry, Record | Range):
                "".join(entry)  # raises unless all are text
    except (Refused, LookupError, TypeError, AttributeError, ValueError, RecursionError) as error:
        return [skipped(place, error, f"{place} {raw!r}")]
    return found


def skipped(place: str, error: Exception, text: str) -> Skipped:
    match error:
        case Refused():
            cause = str(error)
        case KeyError():
            cause = f"it lacks {error}"
        case ValueError() | RecursionError():
            cause = "it is not JSON"
        case _:
            cause = "a value has another type than this feed's layout gives it"
    ids = FLAW_ID.findall(text)[:_MOST_IDS]
    if (text == place or isinstance(error, ValueError)) and not any(map(CVE.fullmatch, ids)):
        ids.append(ANY_FLAW)  # its aliases are among what is lost
    return Skipped(f"{place} in it is broken: {cause}", frozenset(ids))


def title(text: str | None) -> str:
    return shorten(" ".join((text or "")[: 4 * _LONGEST_TITLE].split()), _LONGEST_TITLE)


def severity(word: object) -> str:
    word = str(word).lower()
    return word if word in SEVERITIES else _OTHER_WORDS.get(word, "")


@lru_cache(maxsize=4096)
def severity_of_vector(vector: str) -> str:
    try:
        return severity((CVSS4 if vector.startswith("CVSS:4") else CVSS3)(vector).severities()[0])
    except CVSSError:
        return ""


def day(text: object) -> str:
    return "".join(one.date().isoformat() for one in time(text))


def time(text: object) -> Iterator[datetime]:
    """None or one. A time without an offset is in UTC."""
    if parts := _TIME.match(str(text)):
        with suppress(ValueError, OverflowError):
            spelled = "{}T{}{}:{}".format(parts[1], parts[2] or "00:00", parts[3] or "+00", parts[4] or "00")
            yield datetime.fromisoformat(spelled).astimezone(timezone.utc)
