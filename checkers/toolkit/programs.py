"""Getting past a wrapper around a package manager, such as Linux Mint's /usr/local/bin/apt."""

import os
import shutil
from contextlib import suppress

from checkers.toolkit.files import read_regular

_LOCAL = "/usr/local/sbin:/usr/local/bin"  # first on sudo's PATH, whatever the agent's is


def unwrapped(name: str) -> str:
    """The packaged program's path where a script of its name comes before it, and otherwise the name."""
    packaged = f"/usr/bin/{name}"
    for first in filter(None, (shutil.which(name), shutil.which(name, path=_LOCAL))):
        with suppress(OSError):
            if not os.path.samefile(first, packaged) and read_regular(first, 2) == b"#!":
                return packaged
    return name
