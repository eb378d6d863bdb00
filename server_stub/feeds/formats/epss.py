"""FIRST's estimate, for each CVE, of the chance that it is exploited in the next 30 days."""

import csv
import io
import re
from collections.abc import Iterator

from server_stub.feeds.entries import CVE, Entry, Score, Skipped, canonical
from server_stub.feeds.formats import fields
from server_stub.feeds.formats.files import FeedFile, Refused

_LONGEST_LINE = 1000


def read(file: FeedFile, name: str) -> Iterator[Entry]:
    with file.open() as stream, io.TextIOWrapper(stream, "utf-8") as text:
        rows = csv.reader(iter(lambda: text.readline(_LONGEST_LINE), ""))
        header: list[str] = []
        fault = ""
        for row in rows:
            if not "".join(row).strip():
                continue
            if row[0].startswith("#"):
                yield from fields.time(",".join(row).partition("score_date:")[2])
            elif not header:
                header = [cell.strip().lower() for cell in row]
                if header[:2] != ["cve", "epss"]:
                    why = "must have commas, and not semicolons or tabs" if re.search("[;\t]", row[0]) else ""
                    raise Refused(
                        f"its line {rows.line_num} {why or 'does not start with cve,epss'}; "
                        "import FIRST's file as it was downloaded"
                    )
            elif len(row) == len(header) and CVE.fullmatch(id := canonical(row[0])) and _is_chance(row[1]):
                fault = ""
                yield Score(id, str(float(row[1])))
            else:
                fault = f"its line {rows.line_num} is cut short, or has no CVE with a score from 0 to 1"
                yield Skipped(fault)
        if fault:  # in the last line, so that any number may be missing
            raise Refused(fault)


def _is_chance(text: str) -> bool:
    try:
        return 0 <= float(text) <= 1
    except ValueError:
        return False
