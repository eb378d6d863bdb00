"""The system that a checker looks at, be it this host or an image in a folder, and its os-release(5)."""

import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from checkers.base import CheckError
from checkers.toolkit.files import decode_anyhow
from checkers.toolkit.urgency import PackageSettings
from protocol.report import MAX_NAME, MAX_VERSION, System
from protocol.text import printable, shorten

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


def root_option(option: str, root: Path) -> list[str]:
    """What a tool's command line needs to work on this system."""
    return [] if root == HOST else [option, str(root)]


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


def read_os_release(root: Path = Path("/")) -> dict[str, str]:
    """The fields of the system under `root`; empty when it has no readable os-release."""
    for name in ("etc/os-release", "usr/lib/os-release"):
        with suppress(OSError):
            return _fields(decode_anyhow(inside(root, name).read_bytes()))
    return {}


def family(fields: dict[str, str]) -> set[str]:
    """The IDs of a system and of those that it derives from."""
    return set(f"{fields.get('ID', '')} {fields.get('ID_LIKE', '')}".lower().split())


def _fields(text: str) -> dict[str, str]:
    fields = {}
    for line in text.splitlines():
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals and key.isidentifier():
            try:
                fields[key.upper()] = " ".join(shlex.split(value))
            except ValueError:  # an unclosed quote
                fields[key.upper()] = value.strip("\"'")
    return fields


def system_of(os_release: Mapping[str, str]) -> System:
    """Its ids, as a report takes them."""

    def field(key: str, limit: int = MAX_VERSION) -> str | None:
        return shorten(printable(os_release.get(key, "").lower()), limit) or None

    return System(
        id=field("ID") or "linux",  # the default of os-release(5)
        version_id=field("VERSION_ID"),
        version_codename=field("VERSION_CODENAME"),
        id_like=field("ID_LIKE", MAX_NAME),
    )
