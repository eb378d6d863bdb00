"""CISA's catalogue of flaws that are known to be exploited."""

from collections.abc import Iterator

from server_stub.feeds.entries import Entry, Record
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile
from server_stub.feeds.formats.json_values import values_at


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    for keys, value in values_at(file, 2):
        if keys == ("dateReleased",):
            yield from fields.time(value)
        elif keys == ("vulnerabilities", ""):
            yield Record(fields.cve(value["cveID"]), title=fields.title(value.get("vulnerabilityName")))
