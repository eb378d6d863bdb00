"""Canonical's data on one series, as its Pro client reads it. The layout is no public contract."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from server_stub.feeds.entries import CVE, NEEDS_PRO, Entry, Range, Record
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused
from server_stub.feeds.formats.json_values import values_at

_Values = Iterable[tuple[tuple[str, ...], Any]]


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    series = name.removeprefix("ubuntu-")
    if (format := _stated(file, "format")) not in ("1", 1):
        raise Refused(f"its format is {format!r}, and this release of update-agent reads only '1'")
    if (stated := _stated(file, "release")) != series:
        raise Refused(f"it describes {stated!r}, not {series}")
    for place, values in groupby(values_at(file, 4), lambda each: each[0][:2]):
        match place:
            case ["published_at"]:
                yield from fields.time(next(values)[1])
            case ["packages", package]:
                yield from _ranges(f"Ubuntu:{series}", package, values)
            case ["security_issues", "cves"]:
                yield from _records(values)


def _stated(file: FeedFile, key: str) -> Any:
    return next((value for keys, value in values_at(file, 4) if keys == (key,)), None)


def _ranges(release: str, package: str, values: _Values) -> Iterator[Entry]:
    pockets, flaws = {}, {}
    for keys, facts in values:
        match keys[2:]:
            case ["source_versions", version] if isinstance(facts, dict):
                pockets[version] = facts.get("pocket")
            case ["cves", id] if CVE.fullmatch(id):
                flaws[id] = facts
    for id, facts in flaws.items():
        yield from fields.unless_broken(id, "", _range(Range(id, release, package), facts, pockets))


def _range(every: Range, facts: dict[str, Any], pockets: dict[str, Any]) -> Iterator[Range]:
    """As Ubuntu's own client, this compares a fixed version whatever the status says."""
    if (fixed := facts.get("source_fixed_version") or "") or facts["status"] != "not-vulnerable":
        marks = NEEDS_PRO if "esm" in (pockets.get(fixed) or fixed) else ""  # some versions are not listed
        yield every._replace(end=fixed, fixed=fixed, marks=marks)


def _records(values: _Values) -> Iterator[Record]:
    for id, members in groupby(values, lambda each: "".join(each[0][2:3])):
        if CVE.fullmatch(id):
            facts = {keys[-1]: value for keys, value in members}
            rated = fields.severity(facts.get("cvss_severity")) or fields.severity(
                facts.get("ubuntu_priority")
            )
            title, since = fields.title(facts.get("description")), fields.day(facts.get("published_at"))
            yield Record(id, severity=rated, title=title, since=since)
