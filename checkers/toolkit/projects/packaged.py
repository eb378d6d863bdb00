"""Which of some files belong to a package of the operating system."""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from checkers.base import CheckError, Deadline
from checkers.toolkit.process import run


def packaged(paths: Collection[str], deadline: Deadline, root: Path = Path("/")) -> set[str]:
    """What cannot be looked up counts as no package's."""
    if not paths:
        return set()
    # dpkg starts a path with a slash. pacman does not, and ends a folder's with one.
    lines = {os.fsencode(line): path for path in paths for line in (path, path[1:], f"{path[1:]}/")}
    owned: set[str] = set()
    listings = [*root.glob("var/lib/dpkg/info/*.list"), *root.glob("var/lib/pacman/local/*/files")]
    for listing in listings:
        with suppress(OSError):
            owned.update(lines[line] for line in lines.keys() & listing.read_bytes().split(b"\n"))
    if not listings and shutil.which("rpm"):
        with suppress(CheckError):
            query = ["--query", "--queryformat", "[%{FILENAMES}\n]", "--file", "--", *paths]
            owned.update(set(paths) & set(run(["rpm", "--root", root, *query], deadline).stdout.split("\n")))
    return owned
