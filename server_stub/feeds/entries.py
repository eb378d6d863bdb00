"""What every feed is boiled down to, whatever its layout."""

import re
from datetime import datetime
from typing import Literal, NamedTuple

Severity = Literal["critical", "high", "medium", "low"]
SEVERITIES: tuple[Severity, ...] = ("critical", "high", "medium", "low")

CVE = re.compile(r"CVE-[0-9]{4}-[0-9]{4,19}")
GHSA = re.compile(r"GHSA(-[0-9a-z]{4}){3}")


class Record(NamedTuple):
    """A flaw as one feed describes it. Here and in `Range`, an absent value is empty text."""

    id: str
    aliases: str = ""  # between spaces
    severity: str = ""
    title: str = ""
    url: str = ""
    notice: str = ""


class Range(NamedTuple):
    """The versions of one package that have a record's flaw."""

    record: str
    release: str
    package: str
    start: str = ""
    end: str = ""
    fixed: str = ""
    marks: str = ""


START_EXCLUDED, END_INCLUDED, NEEDS_PRO, UNIMPORTANT = "(", "]", "P", "U"


class Score(NamedTuple):
    cve: str
    epss: str


Entry = Record | Range | Score | datetime
"""The latest time among a feed's entries is when it was published."""


def canonical(id: str) -> str:
    """An id in the letter case that its issuer uses."""
    id = id.strip().lower()
    if id.startswith("cve-"):
        return id.upper()
    return f"GHSA{id[4:]}" if id.startswith("ghsa-") else id
