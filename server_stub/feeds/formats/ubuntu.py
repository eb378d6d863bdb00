"""Canonical's data on one series, as its Pro client reads it. The layout is no public contract."""

from collections.abc import Iterator

import ijson

from server_stub.feeds.entries import CVE, NEEDS_PRO, Entry, Range, Record
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    series = name.removeprefix("ubuntu-")
    if (format := fields.top_level(file, "format")) not in ("1", 1):
        raise Refused(f"its format is {format!r}, and this release of update-agent reads only '1'")
    if (stated := fields.top_level(file, "release")) != series:
        raise Refused(f"it describes {stated!r}, not {series}")
    yield from fields.time(fields.top_level(file, "published_at"))
    with file.open() as stream:
        for package, facts in ijson.kvitems(stream, "packages"):
            pockets = {version: each.get("pocket") for version, each in facts["source_versions"].items()}
            for id, flaw in facts["cves"].items():
                if flaw["status"] != "not-vulnerable" and CVE.fullmatch(id):
                    fixed = flaw["source_fixed_version"] or ""
                    marks = NEEDS_PRO if "esm" in (pockets.get(fixed) or fixed) else ""  # some have no pocket
                    yield Range(id, f"Ubuntu:{series}", package, "", fixed, fixed, marks)
    with file.open() as stream:
        for id, flaw in ijson.kvitems(stream, "security_issues.cves"):
            severity = fields.severity(flaw.get("cvss_severity")) or fields.severity(
                flaw.get("ubuntu_priority")
            )
            if CVE.fullmatch(id):
                yield Record(id, severity=severity, title=fields.title(flaw.get("description")))
