"""Reading the values that several layouts share. One that cannot be read counts as absent."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timezone
from functools import lru_cache

from cvss import CVSS3, CVSS4, CVSSError

from protocol.text import shorten
from server_stub.feeds.entries import CVE, SEVERITIES, canonical
from server_stub.feeds.formats.files import Refused

_LONGEST_TITLE = 160


def cve(value: str) -> str:
    if not CVE.fullmatch(id := canonical(value)):
        raise Refused(f"it has {shorten(value, 40)!r} where a CVE id belongs")
    return id


def title(text: str | None) -> str:
    return shorten(" ".join((text or "")[: 4 * _LONGEST_TITLE].split()), _LONGEST_TITLE)


def severity(word: object) -> str:
    word = str(word).lower()
    return word if word in SEVERITIES else {"moderate": "medium", "negligible": "low"}.get(word, "")


@lru_cache(maxsize=4096)
def severity_of_vector(vector: str) -> str:
    try:
        return severity((CVSS4 if vector.startswith("CVSS:4") else CVSS3)(vector).severities()[0])
    except CVSSError:
        return ""


def time(text: object) -> Iterator[datetime]:
    """None or one. Every feed's times are in UTC."""
    if parts := re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d)?", str(text)):
        with suppress(ValueError):
            yield datetime.fromisoformat(parts[0]).replace(tzinfo=timezone.utc)
