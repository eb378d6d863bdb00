"""FIRST's estimate, for each CVE, of the chance that it is exploited in the next 30 days."""

import csv
import io
from collections.abc import Iterator

from server_stub.feeds.entries import Entry, Score
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused

_LONGEST_LINE = 1000


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    with file.open() as stream, io.TextIOWrapper(stream, "utf-8") as text:
        rows = csv.reader(iter(lambda: text.readline(_LONGEST_LINE), ""))
        header: list[str] = []
        for row in rows:
            if not "".join(row).strip():
                continue
            if row[0].startswith("#"):
                yield from fields.time(",".join(row).partition("score_date:")[2])
            elif not header:
                header = [cell.strip().lower() for cell in row]
                if header[:2] != ["cve", "epss"]:
                    raise Refused(f"its line {rows.line_num} does not start with cve,epss")
            elif len(row) == len(header) and _is_chance(row[1]):
                yield Score(fields.cve(row[0]), str(float(row[1])))
            else:
                raise Refused(f"its line {rows.line_num} is cut short, or has no score from 0 to 1")


def _is_chance(text: str) -> bool:
    try:
        return 0 <= float(text) <= 1
    except ValueError:
        return False
