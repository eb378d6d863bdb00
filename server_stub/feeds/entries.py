"""What every feed is boiled down to, whatever its layout."""

import re
from datetime import datetime
from typing import NamedTuple

from server_stub.ecosystems import compare_versions, ecosystem_of

SEVERITIES = ("low", "medium", "high", "critical")
"""A severity is stored as its place here."""

CVE = re.compile(r"CVE-[0-9]{4}-[0-9]{4,19}")
GHSA = re.compile(r"GHSA(?:-[0-9a-z]{4}){3}")
FLAW_ID = re.compile(
    rf"{CVE.pattern}|{GHSA.pattern}|(?!CVE|GHSA)[A-Z][A-Z-]{{1,19}}-[0-9]{{3,}}[-:][0-9-]{{1,20}}"
)
"""Also an advisory's, such as DSA-5523-1, RLSA-2025:1266 or MAL-2025-123."""
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

UNREADABLE = "?"
"""As an end of a range, it cannot be ordered. As a release, nothing of the record could be read."""

ANY_FLAW = "*"
"""Among the ids of a skipped record: not even these could be read."""

START_EXCLUDED, END_INCLUDED, NEEDS_PRO, UNIMPORTANT, NEVER, BACKPORT = "(", "]", "P", "U", "N", "B"


class Record(NamedTuple):
    """A flaw as one feed describes it. Here and in `Range`, an absent value is empty text."""

    id: str
    aliases: str = ""  # between spaces
    severity: str = ""
    title: str = ""
    url: str = ""
    notice: str = ""
    since: str = ""  # the day on which it was published, or entered KEV


class Range(NamedTuple):
    """The versions of one package that have a record's flaw."""

    record: str
    release: str
    package: str
    start: str = ""
    end: str = ""
    fixed: str = ""
    marks: str = ""
    severity: str = ""  # where it is not the record's
    stream: str = ""  # of a module

    def applies(self, version: str, stream: str = "") -> bool:
        """False for a fix in another module stream or branch."""
        ecosystem = ecosystem_of(self.release)
        if BACKPORT in self.marks and ecosystem.branch(version) != (ecosystem.branch(self.end) or ""):
            return False
        return not self.end or ecosystem.comparable(version, stream, self.end, self.stream) is not None

    def holds(self, version: str, stream: str = "") -> bool | None:
        """Whether that version has the flaw. None if it cannot be compared with an end."""
        if NEVER in self.marks:
            return False
        to_end, to_start = (self._compare(version, stream, end) for end in (self.end, self.start))
        if to_end is None or to_start is None:
            return None
        below_end = not self.end or to_end < (END_INCLUDED in self.marks)
        return below_end and (not self.start or to_start >= (START_EXCLUDED in self.marks))

    def _compare(self, version: str, stream: str, end: str) -> int | None:
        pair = ecosystem_of(self.release).comparable(version, stream, end or version, self.stream)
        return compare_versions(self.release, *pair) if pair else None


class Score(NamedTuple):
    cve: str
    epss: str


class Skipped(NamedTuple):
    """A record that could not be read, with the ids of the flaws that it may be about."""

    cause: str
    ids: frozenset[str] = frozenset()


Entry = Record | Range | Score | Skipped | datetime
"""The latest time among a feed's entries is when it was published."""


def canonical(id: str) -> str:
    """An id in the letter case that its issuer uses. Wordfence's are UUIDs."""
    id = id.strip().upper()
    if id.startswith("GHSA-"):
        return f"GHSA{id[4:].lower()}"
    return id if FLAW_ID.fullmatch(id) or id.startswith("CVE-") else id.lower()


def flaw_id(typed: str) -> str | None:
    """The id that a person means, if the text is one. `2023-44487` is a CVE, and so is OSV's
    `DEBIAN-CVE-2023-44487`, which is kept under the CVE's id."""
    ids = re.sub("^[A-Z]+-(?=CVE-)", "", canonical(typed)), f"CVE-{typed.strip()}"
    return next((id for id in ids if FLAW_ID.fullmatch(id) or _UUID.fullmatch(id)), None)
