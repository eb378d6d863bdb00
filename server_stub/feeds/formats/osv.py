"""OSV's records: a zip of them, or a single one."""

import json
import re
from collections.abc import Iterator
from typing import Any

from server_stub.ecosystems import ecosystem_of, version_key
from server_stub.ecosystems.base import Applications, Distribution, Ecosystem
from server_stub.feeds.entries import (
    BACKPORT,
    CVE,
    END_INCLUDED,
    FLAW_ID,
    NEVER,
    UNIMPORTANT,
    UNREADABLE,
    Entry,
    Range,
    Record,
    canonical,
)
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import LARGEST_RECORD, FeedFile, Refused
from server_stub.feeds.sources import described_by

_FROM_THE_FIRST = ("introduced", "0")
_AT_ONE_VERSION = {"fixed": 0, "limit": 1, "introduced": 2, "last_affected": 3}


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    ecosystem = described_by(name)
    assert ecosystem
    if not file.is_zip:
        if not (isinstance(ecosystem, Applications) and ecosystem.singly):
            raise Refused("it is no zip file")
        with file.open() as stream:
            yield from entries(json.loads(stream.read(LARGEST_RECORD)), ecosystem)
        return
    for member, content in file.members():
        if isinstance(content, Refused):
            yield fields.skipped(member, content, member)
        else:
            yield from fields.unless_broken(member, content, _member(content, ecosystem))


def _member(content: bytes, ecosystem: Ecosystem) -> Iterator[Entry]:
    record = json.loads(content)
    yield from fields.time(record.get("modified"))
    yield from entries(record, ecosystem)


def entries(record: dict[str, Any], ecosystem: Ecosystem) -> Iterator[Record | Range]:
    id = canonical(re.sub(r"(?i)^[a-z]+-(?=CVE-)", "", record["id"]))
    if record.get("withdrawn"):
        return
    if not re.fullmatch(r"[\w:.-]{1,100}", id, re.ASCII):
        raise Refused("its id is not that of a flaw or an advisory")
    releases = ((one, ecosystem.release_in_feed(one["package"]["ecosystem"])) for one in record["affected"])
    if not (ours := [(affected, release) for affected, release in releases if release]):
        return
    title = fields.title(record.get("summary") or record.get("details"))
    aliases = " ".join(sorted(_aliases(id, record, ecosystem)))
    yield Record(id, aliases, _severity(id, record), title, since=fields.day(record.get("published")))
    # Where each CVE has a record, an advisory only repeats them.
    repeats = isinstance(ecosystem, Distribution) and ecosystem.lists_unfixed and not CVE.fullmatch(id)
    if not (repeats or re.fullmatch(ecosystem.other_builds, id)):
        stream = ecosystem.stream_in(record.get("summary") or "")
        for affected, release in ours:
            yield from _ranges(_every_version(Range(id, release, "", stream=stream), affected), affected)


def _aliases(id: str, record: dict[str, Any], ecosystem: Ecosystem) -> set[str]:
    def under(key: str, pattern: re.Pattern[str]) -> set[str]:
        if not isinstance(ids := record.get(key) or [], list):
            raise TypeError(key)
        return set(filter(pattern.fullmatch, map(canonical, ids))) - {id}

    if isinstance(ecosystem, Applications):
        return under("aliases", FLAW_ID)
    if CVE.fullmatch(id):
        return set()
    return under("upstream", CVE) or under("related", CVE) or under("aliases", CVE)


def _severity(id: str, record: dict[str, Any]) -> str:
    stated = fields.severity((record.get("database_specific") or {}).get("severity"))
    rating, colon, _ = (record.get("summary") or "").partition(":")  # as in "Important: curl update"
    malware = "critical" * id.startswith("MAL-")
    return stated or _scored(record) or fields.severity(colon and rating) or malware


def _scored(holder: dict[str, Any]) -> str:
    return next(
        filter(None, (fields.severity_of_vector(one["score"]) for one in holder.get("severity") or ())), ""
    )


def _every_version(blank: Range, affected: dict[str, Any]) -> Range:
    package, ecosystem = affected["package"], ecosystem_of(blank.release)
    if not package["name"].strip():
        raise Refused("it names no package")
    marks = UNIMPORTANT * ((affected.get("ecosystem_specific") or {}).get("urgency") == "unimportant")
    marks += BACKPORT * bool(re.fullmatch(ecosystem.backports, package["ecosystem"]))
    return blank._replace(package=ecosystem.spelled(package["name"]), marks=marks, severity=_scored(affected))


def _ranges(every: Range, affected: dict[str, Any]) -> list[Range]:
    """A version is affected if it is listed, or in a range. What cannot be read stays as doubt."""
    # GitHub notes an end here when no release has the fix.
    known = (affected.get("database_specific") or {}).get("last_known_affected_version_range") or ""
    found = [
        one
        for each in affected.get("ranges") or ()
        if each.get("type") != "GIT"
        for one in _between(every, each.get("events"), known)
    ]
    if not isinstance(listed := affected.get("versions") or [], list):
        raise TypeError("versions")
    if found:  # then one that cannot be ordered adds nothing: whoever has it is in doubt already
        listed = [one for one in listed if version_key(every.release, one) is not None]
        for one in found:
            listed = _outside(one, listed)
    found += (every._replace(start=one, end=one, marks=every.marks + END_INCLUDED) for one in listed)
    return found or [every._replace(end=UNREADABLE)]


def _outside(range: Range, versions: list[str]) -> list[str]:
    """Most lists only spell out the range, in hundreds of versions, so its two extremes are tried first."""
    extremes = (pick(versions, key=lambda one: version_key(range.release, one)) for pick in (min, max))
    if not versions or all(map(range.holds, extremes)):
        return []
    return [version for version in versions if not range.holds(version)]


def _between(every: Range, events: list[dict[str, str]] | None, known_end: str) -> list[Range]:
    """The format does not promise an order of the events."""
    pairs = [pair for event in events or () for pair in event.items() if pair != ("limit", "*")]
    if ("fixed", "0") in pairs:  # Debian's way to say that it never had the flaw
        return [every._replace(marks=every.marks + NEVER)]
    keys = {pair: version_key(every.release, pair[1]) for pair in pairs if pair != _FROM_THE_FIRST}
    if not pairs or any(key is None or event not in _AT_ONE_VERSION for (event, _), key in keys.items()):
        return [every._replace(end=UNREADABLE)]
    ordered = sorted(keys, key=lambda pair: (keys[pair], _AT_ONE_VERSION[pair[0]]))
    if limits := [pair for pair in ordered if pair[0] == "limit"]:
        ordered = [pair for pair in ordered[: ordered.index(limits[-1]) + 1] if pair not in limits[:-1]]
    if _FROM_THE_FIRST in pairs:
        ordered.insert(0, _FROM_THE_FIRST)
    elif ordered[0][0] in ("fixed", "last_affected"):
        # It ends before it starts. A distribution's start is upstream's, so there the end is the fact.
        if len(ordered) == 2 and isinstance(ecosystem_of(every.release), Applications):
            return [every._replace(end=UNREADABLE)]
        ordered = [_FROM_THE_FIRST, *(ordered[:1] if len(ordered) == 2 else ordered)]
    return list(_spans(every, ordered, known_end))


def _spans(every: Range, events: list[tuple[str, str]], known_end: str) -> Iterator[Range]:
    start = None
    for event, version in events:
        if event != "introduced" and start is not None:
            marks = every.marks + END_INCLUDED * (event == "last_affected")
            yield every._replace(start=start, end=version, fixed=version * (event == "fixed"), marks=marks)
            start = None
        elif event == "introduced" and start is None:
            start = "" if version == "0" else version
    if start is not None:
        if end := re.fullmatch(r"<(=?) *(\S+)", known_end):
            yield every._replace(start=start, end=end[2], marks=every.marks + END_INCLUDED * len(end[1]))
        else:
            yield every._replace(start=start)
