"""Canonical's data on one series, as its Pro client reads it. The layout is no public contract."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import IO, Any

import ijson

from server_stub.feeds.entries import CVE, NEEDS_PRO, Entry, Range, Record
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused

_Value = tuple[tuple[str, ...], Any]
_USED = {"pocket", "status", "source_fixed_version", "description", "cvss_severity", "ubuntu_priority"}


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    series = name.removeprefix("ubuntu-")
    if (format := fields.top_level(file, "format")) not in ("1", 1):
        raise Refused(f"its format is {format!r}, and this release of update-agent reads only '1'")
    if (stated := fields.top_level(file, "release")) != series:
        raise Refused(f"it describes {stated!r}, not {series}")
    yield from fields.time(fields.top_level(file, "published_at"))
    with file.open() as stream:
        for place, values in groupby(_values(stream), lambda each: each[0][:2]):
            if place[0] == "packages":
                yield from _ranges(f"Ubuntu:{series}", place[1], values)
            elif place == ("security_issues", "cves"):
                yield from _records(values)


def _values(stream: IO[bytes]) -> Iterator[_Value]:
    """Each with the keys that lead to it. One kernel, built as an object, would take tens of megabytes."""
    path: list[str] = []
    for event, value in ijson.basic_parse(stream):
        if event == "map_key":
            path[-1] = value
        elif event in ("start_map", "start_array"):
            path.append("")
        elif event in ("end_map", "end_array"):
            path.pop()
        elif path[-1] in _USED and len(path) > 3:
            yield tuple(path), value


def _objects(values: Iterable[_Value]) -> Iterator[tuple[tuple[str, ...], dict[str, Any]]]:
    for place, members in groupby(values, lambda each: each[0][2:-1]):
        yield place, {path[-1]: value for path, value in members}


def _ranges(release: str, package: str, values: Iterable[_Value]) -> Iterator[Range]:
    pockets, fixes = {}, {}
    for (part, key), facts in (each for each in _objects(values) if len(each[0]) == 2):
        if part == "source_versions":
            pockets[key] = facts.get("pocket")
        elif part == "cves" and facts["status"] != "not-vulnerable" and CVE.fullmatch(key):
            fixes[key] = facts.get("source_fixed_version") or ""
    for id, fixed in fixes.items():
        marks = NEEDS_PRO if "esm" in (pockets.get(fixed) or fixed) else ""  # some versions are not listed
        yield Range(id, release, package, "", fixed, fixed, marks)


def _records(values: Iterable[_Value]) -> Iterator[Record]:
    for (id, *deeper), facts in _objects(values):
        if CVE.fullmatch(id) and not deeper:
            rated = fields.severity(facts.get("cvss_severity")) or fields.severity(
                facts.get("ubuntu_priority")
            )
            yield Record(id, severity=rated, title=fields.title(facts.get("description")))
