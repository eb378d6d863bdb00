"""OSV's records for Debian, Alpine and npm: a zip of them, or a single one."""

import json
import re
from collections.abc import Iterator
from typing import Any

from server_stub.feeds.entries import CVE, END_INCLUDED, GHSA, UNIMPORTANT, Entry, Range, Record, canonical
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import LARGEST_RECORD, FeedFile, Refused
from server_stub.feeds.versions import version_key

_RELEASES = {"debian": r"Debian:[0-9]{1,3}", "alpine": r"Alpine:v[0-9]{1,3}\.[0-9]{1,3}", "npm": "npm"}


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    if not file.is_zip:
        if name != "npm":
            raise Refused("it is no zip file")
        with file.open() as stream:
            yield from entries(json.loads(stream.read(LARGEST_RECORD)), name)
        return
    for member, content in file.members():
        if member.endswith(".json") and not member.rpartition("/")[2].startswith("."):
            try:
                record = json.loads(content)
            except ValueError:
                raise Refused(f"{member} in it is not JSON") from None
            yield from fields.time(record.get("modified"))
            yield from entries(record, name)


def entries(record: dict[str, Any], name: str) -> Iterator[Record | Range]:
    """Debian's DSA and DLA records repeat its CVEs' records, and npm's MAL records are not about flaws."""
    id = canonical(record["id"].upper().removeprefix(f"{name.upper()}-"))
    if not (GHSA if name == "npm" else CVE).fullmatch(id):
        return
    ranges = [
        each
        for affected in record.get("affected") or ()
        if not record.get("withdrawn")
        and re.fullmatch(_RELEASES[name], affected.get("package", {}).get("ecosystem", ""))
        for each in _ranges(id, affected)
    ]
    if ranges:
        aliases = {canonical(alias) for alias in record.get("aliases") or () if name == "npm"} - {id}
        yield Record(
            id,
            " ".join(sorted(alias for alias in aliases if CVE.fullmatch(alias) or GHSA.fullmatch(alias))),
            _severity(record),
            fields.title(record.get("summary") or record.get("details")),
        )
        yield from ranges


def _severity(record: dict[str, Any]) -> str:
    scored = (fields.severity_of_vector(each["score"]) for each in record.get("severity") or ())
    stated = fields.severity((record.get("database_specific") or {}).get("severity"))
    return stated or next(filter(None, scored), "")


def _ranges(id: str, affected: dict[str, Any]) -> Iterator[Range]:
    release = affected["package"]["ecosystem"]
    marks = UNIMPORTANT if (affected.get("ecosystem_specific") or {}).get("urgency") == "unimportant" else ""
    every = Range(id, release, affected["package"]["name"], marks=marks)
    ranges = [each for each in affected.get("ranges") or () if each["type"] != "GIT"]
    # GitHub notes an end here when no release has the fix.
    known = (affected.get("database_specific") or {}).get("last_known_affected_version_range") or ""
    for each in ranges:
        start = None
        for event, version in _in_order(release, each["events"]):
            if event == "introduced" and start is None:
                start = "" if version == "0" else version
            elif event == "fixed" and start is not None:
                if version != "0":  # Debian's way to say that it never had the flaw
                    yield every._replace(start=start, end=version, fixed=version)
                start = None
            elif event == "last_affected" and start is not None:
                yield every._replace(start=start, end=version, marks=marks + END_INCLUDED)
                start = None
        if start is not None:
            if end := re.fullmatch(r"<(=?) *(\S+)", known):
                yield every._replace(start=start, end=end[2], marks=marks + END_INCLUDED * len(end[1]))
            else:
                yield every._replace(start=start)
    if not ranges:
        for version in affected.get("versions") or ():
            yield every._replace(start=version, end=version, marks=marks + END_INCLUDED)


def _in_order(release: str, events: list[dict[str, str]]) -> list[tuple[str, str]]:
    """The format does not promise an order."""
    pairs = [pair for event in events for pair in event.items()]
    first = [pair for pair in pairs if pair == ("introduced", "0")]
    rest = [pair for pair in pairs if pair not in first]
    if len(rest) > 1 and all(version_key(release, version) is not None for _, version in rest):
        rest.sort(key=lambda pair: version_key(release, pair[1]))
    return first + rest
