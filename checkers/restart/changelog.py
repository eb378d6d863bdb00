"""Which entries of a changelog came after the running version, and whether one is a security fix."""

import re
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from checkers.toolkit.rpm.version import Key, evr_key

RPM_FORMAT = "[%{CHANGELOGTIME}\x1f%{CHANGELOGNAME}\x1f%{CHANGELOGTEXT}\x1e]"
_RPM_ENTRY = re.compile("(\\d+)\x1f(.*?)\x1f(.*?)\x1e", re.S)
_RPM_VERSION = re.compile(r"(?<![\w.@])(\d[\w.:+~^-]*)\]?\s*$")
_DEBIAN_HEAD = re.compile(r"\n(?=\S+ \((\d\S*)\) [^;\n]+;)")
_SECURITY_SUITE = re.compile(r"\S+ \(\S+\) [^;\n]*-security\b")
_CVE = re.compile(r"\bCVE-\d{4}-\d+")
# A line that opens with its CVEs: "Resolves: CVE-…", "* Fix CVE-…", "- CVE-…: what it was".
_FIXES = re.compile(
    r"^ *(?:[-*+] +(?:Fix(?:e[sd])?:? +|Security fix for +)?|(?:[-*+] +)?Resolves: *)"
    r"((?:CVE-\d{4}-\d+(?:,? and |[, ]+|\b))+)(?:$|[.:(#-])",
    re.M | re.I,
)
_SECOND_THOUGHTS = re.compile(r"regress|revert|incomplete|follow.?up|not affect|not vulnerable", re.I)
_REBUILDER = re.compile(r"binary-only=yes|\b[dr]ebrand|\bbranding|\brocky|almalinux|@centos\.|orabug", re.I)
# A package's version has these, and its changelog often lacks them: an epoch, a binNMU, a dist tag.
_BUILD_MARKS = re.compile(r"^\d+:|\+b\d+$|\.(?:el|fc|amzn|module)[\w+]*")
_DAY = 86400


class Entry(NamedTuple):
    version: str | None
    time: float
    text: str

    @property
    def is_security(self) -> bool:
        return bool(_SECURITY_SUITE.match(self.text) or _CVE.search(self.text))

    @property
    def fixed_cves(self) -> list[str]:
        """Only those that it plainly says it fixes. Entries mention many more."""
        if _SECOND_THOUGHTS.search(self.text):
            return []
        return _CVE.findall(" ".join(_FIXES.findall(self.text)))

    @property
    def is_rebuilders(self) -> bool:
        """Such an entry is put on top of each release, so it says nothing of how much is new."""
        return bool(_REBUILDER.search(self.text))


def debian_entries(text: str) -> list[Entry]:
    parts = _DEBIAN_HEAD.split(f"\n{text}")
    return [Entry(*row) for row in zip(parts[1::2], map(_signed_at, parts[2::2]), parts[2::2], strict=True)]


def rpm_entries(text: str) -> list[Entry]:
    """From rpm's answer to RPM_FORMAT."""
    entries = []
    for stamp, author, changes in _RPM_ENTRY.findall(text):
        version, time = _RPM_VERSION.search(author), int(stamp)
        # rpm stores a bare date as noon, which can be later than that version's own build.
        earliest = time - _DAY // 2 if time % _DAY == _DAY // 2 else time
        entries.append(Entry(version[1] if version else None, earliest, f"{author}\n{changes}"))
    return entries


def after_version(entries: list[Entry], running: str, installed: str) -> list[Entry] | None:
    """None where the entries have no versions, or those of a source package that counts differently."""
    if not any(entry.version and _upstream(entry.version) == _upstream(installed) for entry in entries):
        return None
    newer = []
    for entry in entries:
        if not entry.version or _key(entry.version) > _key(running):
            newer.append(entry)
        elif not entry.is_rebuilders:
            break
    return newer


def after_time(entries: list[Entry], time: float) -> list[Entry] | None:
    """None where the dates show no change: a fix can be written long before it is released."""
    newer = [entry for entry in entries if entry.time > time]
    return None if all(entry.is_rebuilders for entry in newer) else newer


def newest(entries: list[Entry]) -> list[Entry]:
    """Those of the installed version alone."""
    last = next((index for index, entry in enumerate(entries) if not entry.is_rebuilders), 0)
    return entries[: last + 1]


def _signed_at(entry: str) -> float:
    with suppress(ValueError, OverflowError):
        trailer = entry.partition("\n -- ")[2].partition("\n")[0]
        return parsedate_to_datetime(trailer.rpartition(">")[2].strip()).timestamp()
    return 0


def _key(version: str) -> tuple[Key, Key, Key]:
    """rpm's order, which is also dpkg's for the successive versions of one package."""
    return evr_key(_BUILD_MARKS.sub("", version))


def _upstream(version: str) -> str:
    return re.split(r"[^\d.]", _BUILD_MARKS.sub("", version))[0]
