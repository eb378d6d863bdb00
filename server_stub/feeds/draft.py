"""A feed that has been read but is not yet kept. It is sorted in a temporary file, to spare memory."""

import hashlib
import sqlite3
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby

from protocol.text import printable
from server_stub.ecosystems.base import MB
from server_stub.feeds.blocks import ALIASES, RANGES, RECORDS, SCORES, block_of
from server_stub.feeds.entries import UNREADABLE, Entry, Range, Record, Score, Skipped
from server_stub.feeds.formats.files import Refused
from server_stub.portions import portions

_LONGEST_FIELD = 50_000  # a kernel's advisory may name over a thousand CVEs
_LINES_AT_ONCE = 4000
_LARGEST_BLOCK = 10 * MB

_Line = tuple[tuple[str, str], str]  # its kind and block, and its text


class Draft:
    def __init__(self) -> None:
        self.records = self.skipped = 0
        self.first_fault = ""
        self.ranges: Counter[tuple[str, str]] = Counter()  # by release, and the record's year
        self.readable: Counter[str] = Counter()  # ranges, by release
        self.published_at: datetime | None = None
        self._file = sqlite3.connect("")  # SQLite deletes it, also when the process is killed
        self._file.execute("CREATE TABLE pieces (kind, block, lines)")
        self._file.execute("CREATE TABLE blocks (kind, block, packed)")

    def close(self) -> None:
        self._file.close()

    def add(self, entries: Iterable[Entry]) -> None:
        for lines in portions(self._lines(entries), _LINES_AT_ONCE):
            pieces = defaultdict(list)
            for place, line in lines:
                pieces[place].append(line)
            rows = ((*place, "\n".join(some)) for place, some in pieces.items())
            self._file.executemany("INSERT INTO pieces VALUES (?, ?, ?)", rows)

    def _lines(self, entries: Iterable[Entry]) -> Iterator[_Line]:
        for entry in entries:
            if isinstance(entry, Range):
                yield _line(RANGES, entry)
                if entry.release == UNREADABLE:
                    continue
                self.ranges[entry.release, entry.record.partition("-")[2][:4]] += 1
                self.readable[entry.release] += entry.end != UNREADABLE
                yield _line(entry.release, (entry.package, entry.record, *entry[3:]))
            elif isinstance(entry, Record):
                self.records += 1
                yield _line(RECORDS, entry)
                yield from (_line(ALIASES, (alias, entry.id)) for alias in entry.aliases.split())
            elif isinstance(entry, Score):
                self.records += 1
                yield _line(SCORES, entry)
            elif isinstance(entry, Skipped):
                self.skipped, self.first_fault = self.skipped + 1, self.first_fault or entry.cause
                yield from (_line(RANGES, Range(id, UNREADABLE, "")) for id in entry.ids)
            else:
                self.published_at = max(entry, self.published_at or entry)

    def pack(self) -> bytes:
        """Makes the blocks, and gives a digest that does not depend on the order in the feed."""
        digest = hashlib.sha256()
        pieces = self._file.execute("SELECT kind, block, lines FROM pieces ORDER BY 1, 2")
        for (kind, block), rows in groupby(pieces, lambda row: row[:2]):
            lines, size = set(), 0
            for *_, piece in rows:
                if (size := size + len(piece)) > _LARGEST_BLOCK:
                    raise Refused(f"it says over {_LARGEST_BLOCK // MB} MB about {block}")
                lines.update(piece.split("\n"))
            text = "\n".join(["", *sorted(lines)]).encode()
            digest.update(kind.encode() + text)
            self._file.execute("INSERT INTO blocks VALUES (?, ?, ?)", (kind, block, zlib.compress(text)))
        return digest.digest()

    def blocks(self) -> Iterator[tuple[str, str, bytes]]:
        return self._file.execute("SELECT kind, block, packed FROM blocks")


def _line(kind: str, fields: tuple[str, ...]) -> _Line:
    whole = "".join(fields)
    if len(whole) > _LONGEST_FIELD or not whole.isprintable():
        fields = tuple(printable(" ".join(field[:_LONGEST_FIELD].split())) for field in fields)
    return (kind, block_of(kind, fields[0])), "\t".join(fields)
