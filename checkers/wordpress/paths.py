"""Paths whose links a stranger laid."""

import errno
import os
from pathlib import Path

NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def real_path(path: Path) -> Path:
    """Where a path leads, or the path itself when it leads nowhere."""
    # The kernel gives up after 40 links, while realpath follows a chain until its stack overflows.
    return Path(os.path.realpath(path)) if os.path.exists(path) else path
