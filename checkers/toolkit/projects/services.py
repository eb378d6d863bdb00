"""Where running services have their working folder, script or interpreter."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit.files import names_in

_WORDS = 6  # of a command line, among which the script is
_LONGEST = 1000
_PATH = re.compile(r"(?:^|(?<=[\s=(]))(?:/|[\w.-]+/)[^\s():]+")


class Traces(NamedTuple):
    working_folders: set[str]
    programs: set[str]


def traces(proc: Path) -> Traces:
    """Of the processes that have no terminal and are in no container. Touches none of the paths."""
    found = Traces(set(), set())
    ours = b""
    with suppress(OSError):
        ours = (proc / "self/cmdline").read_bytes()
    for folder in (proc / name for name in names_in(proc) if name.isdigit()):
        with suppress(OSError, IndexError):  # it has ended, or is another user's
            line = (folder / "cmdline").read_bytes()
            if line not in (b"", ours) and _is_service(folder):
                cwd = os.readlink(folder / "cwd")
                found.working_folders.add(cwd)
                found.programs.add(os.readlink(folder / "exe"))
                # A program that sets its own title writes several words as one.
                for word in os.fsdecode(line).split("\0", _WORDS)[:_WORDS]:
                    word = word[:_LONGEST]
                    paths = [word] * word.startswith("/") + _PATH.findall(word)[:_WORDS]
                    found.programs.update(os.path.normpath(os.path.join(cwd, path)) for path in paths)
    return found


def _is_service(folder: Path) -> bool:
    terminal = (folder / "stat").read_bytes().rpartition(b")")[2].split()[4]
    return terminal == b"0" and os.path.samefile(folder / "root", "/")
