"""Wordfence's records on WordPress, its plugins and its themes."""

import re
from collections.abc import Iterator
from typing import Any

from server_stub.ecosystems import version_key
from server_stub.ecosystems.wordpress import ECOSYSTEM
from server_stub.feeds.entries import (
    CVE,
    END_INCLUDED,
    START_EXCLUDED,
    UNIMPORTANT,
    Entry,
    Range,
    Record,
    canonical,
)
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused
from server_stub.feeds.formats.json_values import values_at

_PAGE = "https://www.wordfence.com/threat-intel/vulnerabilities/id/"


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    for keys, record in values_at(file, 1):
        yield from fields.unless_broken("a record", record, _entries(canonical("".join(keys)), record))


def _entries(id: str, record: dict[str, Any]) -> Iterator[Entry]:
    if not (
        re.fullmatch(r"[\w-]{1,100}", id, re.ASCII) and isinstance(record, dict) and "software" in record
    ):
        raise Refused("the file is not an object of Wordfence's records under their ids")
    cve, cvss = canonical(record.get("cve") or ""), record.get("cvss") or {}
    yield from fields.time(record.get("updated"))
    yield Record(
        id,
        cve if CVE.fullmatch(cve) else "",
        fields.severity(cvss.get("rating")) or fields.severity_of_vector(cvss.get("vector") or ""),
        fields.title(record.get("title")),
        _PAGE + id,
        _notice(record.get("copyrights") or {}),
    )
    for software in record["software"]:
        yield from _ranges(id, software, UNIMPORTANT if record.get("informational") else "")


def _notice(copyrights: dict[str, Any]) -> str:
    """Beside each copyright's owner, there is a `message` that says only that they follow."""
    owners = (each for each in copyrights.values() if isinstance(each, dict))
    return " ".join(
        f"{each['notice'].rstrip('.')}. {each.get('license') or ''} {each.get('license_url') or ''}".strip()
        for each in owners
    )


def _ranges(id: str, software: dict[str, Any], marks: str) -> Iterator[Range]:
    release = f"wordpress-{software['type']}"
    if release not in ECOSYSTEM.kinds:
        raise Refused(f"it is about {release}")
    patched = [each for each in software.get("patched_versions") or () if version_key(release, each)]
    patched.sort(key=lambda version: version_key(release, version))
    for each in software["affected_versions"].values():
        start, end = ("" if each[side] == "*" else each[side] for side in ("from_version", "to_version"))
        last = version_key(release, end)
        later = (fix for fix in patched if last and version_key(release, fix) >= last)
        fixed = next((fix for fix in later if fix != end or not each["to_inclusive"]), "")
        ends = ("" if each["from_inclusive"] else START_EXCLUDED) + (
            END_INCLUDED if each["to_inclusive"] else ""
        )
        yield Range(id, release, software["slug"].lower(), start, end, fixed, marks + ends)
