"""How a feed is stored: as lines of fields between tabs, compressed in blocks.

A row for each line would take over 100 MB for one Ubuntu series, whose kernels repeat each other.
A line's first field is its key, and the key decides its block.
"""

import zlib
from collections.abc import Collection, Iterator

from sqlalchemy import Connection, select

from server_stub.portions import portions
from server_stub.store.tables import feed_blocks, feeds

# The kinds of line. Each release is a kind too: a package, then the other fields of its `Range`.
RECORDS = "records"  # a `Record`
RANGES = "ranges"  # a `Range`
ALIASES = "aliases"  # an alias, and its record's id
SCORES = "scores"  # a `Score`

_BLOCKS_AT_ONCE = 200


def block_of(kind: str, key: str) -> str:
    """Neighbouring CVEs share a block, because a package's flaws often come in runs."""
    if kind not in (RECORDS, RANGES, ALIASES, SCORES):
        return key
    return key[:-2] if key.startswith("CVE-") else str(zlib.crc32(key.encode(errors="replace")) % 2048)


def read(connection: Connection, feed: str, kind: str, keys: Collection[str] | None) -> Iterator[list[str]]:
    """The fields of the lines that have these keys, or of all."""
    current = select(feeds.c.edition).where(feeds.c.name == feed).scalar_subquery()
    here = feed_blocks.c.feed == feed, feed_blocks.c.edition == current, feed_blocks.c.kind == kind
    wanted: dict[str, set[str]] = {}
    for key in keys or ():
        wanted.setdefault(block_of(kind, key), set()).add(key)
    names = sorted(connection.scalars(select(feed_blocks.c.block).where(*here)) if keys is None else wanted)
    blocks = select(feed_blocks.c.block, feed_blocks.c.packed).where(*here).order_by(feed_blocks.c.block)
    for portion in portions(names, _BLOCKS_AT_ONCE):
        some = blocks.where(feed_blocks.c.block.in_(portion))
        for name, packed in connection.execute(some).all():
            text = zlib.decompress(packed).decode()
            parts = [text] if keys is None else (_lines_of(key, text) for key in sorted(wanted[name]))
            for part in parts:
                yield from (line.split("\t") for line in part.split("\n")[1:])


def _lines_of(key: str, text: str) -> str:
    """The lines are sorted, and each has a line break before it."""
    if (first := text.find(f"\n{key}\t")) < 0:
        return ""
    end = text.find("\n", text.rfind(f"\n{key}\t") + 1)
    return text[first:end] if end > 0 else text[first:]
