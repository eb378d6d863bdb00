"""Noticing that files have changed, without reading them."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def stamp(paths: Iterable[Path]) -> str:
    """Changes whenever one of the files comes, goes or is written, even with its size and time kept."""
    digest = hashlib.sha256()
    for path in paths:
        with suppress(OSError):
            info = path.stat()
            facts = str(path), info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns
            digest.update(repr(facts).encode())
    return digest.hexdigest()
