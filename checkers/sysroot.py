"""The system that a package checker looks at: this host, or an image or chroot in a folder."""

import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from checkers.base import CheckError
from checkers.urgency import PackageSettings

HOST = Path("/")
_MAX_LINKS = 40


def _absolute(path: Path) -> Path:
    if not path.is_absolute() or "\0" in str(path):
        raise ValueError("must be a full path, starting with /")
    return path


class RootSettings(PackageSettings):
    root: Annotated[Path, AfterValidator(_absolute)] = Field(
        default=HOST, description="The folder of an image or chroot to check instead of this host."
    )

    def command(self, tool: str, root_option: str, words: Iterable[str]) -> str:
        """A line for the admin's shell that runs `tool` on this system."""
        where = [] if self.root == HOST else [root_option, str(self.root)]
        return shlex.join(["sudo", tool, *where, *words])


def inside(root: Path, name: str | Path) -> Path:
    """Where `name` leads for the system under `root`, whose absolute links must not lead to the host."""
    here, ahead, links = root, list(Path(name).parts), 0
    while ahead:
        part = ahead.pop(0)
        if part.startswith("/"):
            here = root
        elif part == "..":
            here = here if here == root else here.parent
        elif os.path.islink(here / part) and (links := links + 1) <= _MAX_LINKS:
            ahead[:0] = (here / part).readlink().parts
        else:
            here /= part
    return here


def unusable(error: OSError) -> CheckError:
    """The message for a file of the system, or of the private copy of it, that could not be used."""
    if isinstance(error, PermissionError):
        remedy = "Run the agent as root."
    else:
        remedy = "Check that file, and the free space in the agent's cache folder."
    return CheckError(f"Cannot use {error.filename or 'a file'}: {error.strerror}. {remedy}")
