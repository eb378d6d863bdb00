"""A feed that has been read but is not yet kept. It is sorted in a temporary file, to spare memory."""

import hashlib
import sqlite3
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby

from protocol.text import printable
from server_stub.feeds.blocks import ALIASES, RANGES, RECORDS, SCORES, block_of
from server_stub.feeds.entries import Entry, Range, Record, Score

_LONGEST_FIELD = 4000


class Draft:
    def __init__(self) -> None:
        self.records = 0
        self.ranges: Counter[tuple[str, str]] = Counter()  # by release, and the CVE's year
        self.published_at: datetime | None = None
        self._file = sqlite3.connect("")  # SQLite deletes it, also when the process is killed
        self._file.execute("CREATE TABLE lines (kind, block, line)")
        self._file.execute("CREATE TABLE blocks (kind, block, packed)")

    def close(self) -> None:
        self._file.close()

    def add(self, entries: Iterable[Entry]) -> None:
        self._file.executemany("INSERT INTO lines VALUES (?, ?, ?)", self._lines(entries))

    def _lines(self, entries: Iterable[Entry]) -> Iterator[tuple[str, str, str]]:
        for entry in entries:
            if isinstance(entry, Range):
                self.ranges[entry.release, entry.record[4:8]] += 1
                yield _line(RANGES, entry)
                yield _line(entry.release, (entry.package, entry.record, *entry[3:]))
            elif isinstance(entry, Record):
                self.records += 1
                yield _line(RECORDS, entry)
                yield from (_line(ALIASES, (alias, entry.id)) for alias in entry.aliases.split())
            elif isinstance(entry, Score):
                self.records += 1
                yield _line(SCORES, entry)
            else:
                self.published_at = max(entry, self.published_at or entry)

    def pack(self) -> bytes:
        """Makes the blocks, and gives a digest that does not depend on the order in the feed."""
        digest = hashlib.sha256()
        lines = self._file.execute("SELECT kind, block, line FROM lines ORDER BY 1, 2, 3")
        for (kind, block), rows in groupby(lines, lambda row: row[:2]):
            packer, packed = zlib.compressobj(), bytearray()
            digest.update(kind.encode())
            for row, _ in groupby(rows):
                line = f"\n{row[2]}".encode()
                digest.update(line)
                packed += packer.compress(line)
            self._file.execute("INSERT INTO blocks VALUES (?, ?, ?)", (kind, block, packed + packer.flush()))
        return digest.digest()

    def blocks(self) -> Iterator[tuple[str, str, bytes]]:
        return self._file.execute("SELECT kind, block, packed FROM blocks")


def _line(kind: str, fields: tuple[str, ...]) -> tuple[str, str, str]:
    whole = "".join(fields)
    if len(whole) > _LONGEST_FIELD or not whole.isprintable():
        fields = tuple(printable(" ".join(field[:_LONGEST_FIELD].split())) for field in fields)
    return kind, block_of(kind, fields[0]), "\t".join(fields)
