"""CISA's catalogue of flaws that are known to be exploited."""

from collections.abc import Iterator
from typing import Any

from protocol.text import shorten
from server_stub.feeds.entries import CVE, Entry, Record, canonical
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused
from server_stub.feeds.formats.json_values import values_at


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    for keys, value in values_at(file, 2):
        if keys == ("dateReleased",):
            yield from fields.time(value)
        elif keys == ("vulnerabilities", ""):
            yield from fields.unless_broken("a record", "", _record(value))


def _record(listed: dict[str, Any]) -> Iterator[Record]:
    if not CVE.fullmatch(id := canonical(listed["cveID"])):
        raise Refused(f"it has {shorten(listed['cveID'], 40)!r} where a CVE id belongs")
    yield Record(
        id, title=fields.title(listed.get("vulnerabilityName")), since=fields.day(listed.get("dateAdded"))
    )
