"""Reading rpm's databases without rpm, which most hosts of containers lack."""

import os
import re
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from checkers import CheckError
from checkers.docker.inventory.packages import berkeley
from checkers.docker.inventory.packages.databases import MOST_ENTRIES, Listing
from checkers.docker.inventory.packages.root import Root, Unreadable
from checkers.toolkit.rpm.inventory import Inventory, read_builds

MAX_FILE = 256 << 20
_NAME, _VERSION, _RELEASE, _EPOCH, _VENDOR, _ARCH = 1000, 1001, 1002, 1003, 1011, 1022
_SOURCE_RPM, _MODULARITY_LABEL = 1044, 5096
_TEXTS = {_NAME, _VERSION, _RELEASE, _VENDOR, _ARCH, _SOURCE_RPM, _MODULARITY_LABEL}
# With no brackets inside, it holds no expression that a query would run.
_PLAIN_TABLE = re.compile(r"CREATE TABLE \W?Packages\W? ?\([\w\s,]+\)")


def read_rpm(root: Root, files: list[str], system_id: str, scratch: Path) -> Listing:
    """`files` are the database and any log of it. `scratch` takes a copy for a moment."""
    if files[0].endswith(".db"):
        raise Unreadable("is in SUSE's ndb format, which the agent cannot read")
    headers = _in_sqlite(root, files, scratch) if files[0].endswith(".sqlite") else _in_bdb(root, files[0])
    rows, damaged = [], 0
    for count, header in enumerate(headers):
        if count == MOST_ENTRIES:
            raise Unreadable(f"has more than {MOST_ENTRIES:,} entries")
        try:
            rows.append(_row(header))
        except (struct.error, ValueError, KeyError, TypeError):
            damaged += 1
    return Listing(list(Inventory(read_builds("\n".join(rows)), system_id).packages()), damaged)


def _row(header: bytes) -> str:
    """What rpm would answer to MODULAR_QUERY_FORMAT."""
    entries, size = struct.unpack_from(">II", header)
    data = 8 + 16 * entries
    if data + size != len(header):
        raise ValueError
    epoch, fields = "", dict.fromkeys([_VENDOR, _ARCH, _SOURCE_RPM, _MODULARITY_LABEL], "")
    for tag, _, offset, _ in struct.iter_unpack(">IIII", header[8:data]):
        start = data + offset
        if tag == _EPOCH:
            epoch = f"{struct.unpack_from('>I', header, start)[0]}:"
        elif tag in _TEXTS:
            text = header[start : header.index(0, start, start + 600)].decode(errors="replace")
            fields[tag] = " ".join(text.split())
    version = f"{epoch}{fields[_VERSION]}-{fields[_RELEASE]}"
    rest = (fields[tag] for tag in (_SOURCE_RPM, _VENDOR, _MODULARITY_LABEL))
    return "\t".join([fields[_NAME], fields[_ARCH], version, *rest])


def _in_sqlite(root: Root, files: list[str], scratch: Path) -> Iterator[bytes]:
    """From a copy, since SQLite writes beside a database even to read it."""
    try:
        import sqlite3
    except ImportError:
        raise Unreadable("needs a Python with its sqlite3 module") from None
    with _copies(root, files, scratch) as copies:
        try:
            with closing(sqlite3.connect(copies[0])) as database:
                tables = database.execute("SELECT sql FROM sqlite_master WHERE name = 'Packages'").fetchall()
                if len(tables) != 1 or not _PLAIN_TABLE.fullmatch(str(tables[0][0])):
                    raise Unreadable("is not rpm's")
                yield from (header for (header,) in database.execute("SELECT blob FROM Packages"))
        except (sqlite3.Error, UnicodeError):
            raise Unreadable("is damaged") from None


@contextmanager
def _copies(root: Root, files: list[str], scratch: Path) -> Iterator[list[Path]]:
    with ExitStack() as stack:
        originals = [stack.enter_context(root.open(path, MAX_FILE)) for path in files]
        try:
            scratch.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=scratch))
            copies = [Path(folder, os.path.basename(path)) for path in files]
            for original, copy in zip(originals, copies, strict=True):
                with copy.open("wb") as file:
                    while file.tell() < MAX_FILE and (piece := original.read(1 << 20)):
                        file.write(piece)
        except OSError as error:
            raise CheckError(
                f"Cannot copy rpm's database to {scratch}: {error.strerror}. "
                "Make room there, or set UPDATE_AGENT_CACHE_DIR."
            ) from None
        yield copies


def _in_bdb(root: Root, path: str) -> Iterator[bytes]:
    with root.open(path, MAX_FILE) as file:
        # One record is no package, but the last number that a package was given.
        yield from (value for value in berkeley.values(file, MAX_FILE) if len(value) != 4)
