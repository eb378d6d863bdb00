"""CISA's catalogue of flaws that are known to be exploited."""

from collections.abc import Iterator

import ijson

from server_stub.feeds.entries import Entry, Record
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    yield from fields.time(fields.top_level(file, "dateReleased"))
    with file.open() as stream:
        for each in ijson.items(stream, "vulnerabilities.item"):
            yield Record(fields.cve(each["cveID"]), title=fields.title(each.get("vulnerabilityName")))
