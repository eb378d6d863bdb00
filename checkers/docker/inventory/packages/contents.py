"""What one container holds: finding its package database, and reading it only when it has changed."""

import hashlib
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from checkers.docker.inventory.packages.databases import parse_database, parse_os_release
from checkers.docker.inventory.packages.root import Root, Unreadable
from checkers.docker.inventory.packages.rpm import read_rpm
from protocol.inventory import Ecosystem, as_lines
from protocol.report import System
from protocol.text import plural
from protocol.version import __version__

MAX_DATABASE = 16 << 20
_MAX_OS_RELEASE = 64 << 10
_DISTROLESS = "/var/lib/dpkg/status.d"
_DATABASES: dict[str, Ecosystem] = {
    "/var/lib/dpkg/status": "deb",
    _DISTROLESS: "deb",
    "/usr/lib/apk/db/installed": "apk",
    "/lib/apk/db/installed": "apk",
    **{
        f"{folder}/{name}": "rpm"
        for folder in ("/usr/lib/sysimage/rpm", "/var/lib/rpm")
        for name in ("rpmdb.sqlite", "Packages.db", "Packages")
    },
}
_FAMILIES: dict[str, Ecosystem] = {"alpine": "apk", "fedora": "rpm", "rhel": "rpm", "suse": "rpm"}


class Contents(NamedTuple):
    ecosystem: str = ""
    system: tuple[tuple[str, str], ...] = ()
    """The fields of a `System`."""
    lines: str = ""
    lacking: str = ""
    """Why `lines` is not all."""


class Reading(NamedTuple):
    contents: Contents
    stamp: str = ""
    """Changes with anything that `contents` rests on. Empty where nothing is worth keeping."""


def read(root: Root, known: Mapping[str, Contents], scratch: Path) -> Reading:
    """`known` has earlier readings by their stamps. `scratch` is a folder for passing copies."""
    system = _system(root)
    # Its own kind comes first, since Alpine and Fedora offer dpkg too.
    ids = f"{system.id} {system.id_like}".split()
    own = next((_FAMILIES[each] for each in ids if each in _FAMILIES), "deb")
    for path in sorted(_DATABASES, key=lambda path: _DATABASES[path] != own):
        try:
            if files := _files(root, path):
                stamp = _stamp(root, files, system)
                return Reading(known.get(stamp) or _contents(root, path, files, system, scratch), stamp)
        except Unreadable as why:
            return Reading(Contents(lacking=f"{path} {why}"))
    return Reading(Contents(lacking="no dpkg, apk or rpm database"))


def _files(root: Root, path: str) -> list[str]:
    """Those that make up the database. None if it is missing, or is an empty file."""
    info = root.stat(path)
    if not info or (stat.S_ISREG(info.st_mode) and not info.st_size):
        return []
    if path == _DISTROLESS and stat.S_ISDIR(info.st_mode):
        return [file for file in root.files_in(path) if not file.endswith(".md5sums")]
    # What rpm has just written is still in SQLite's log.
    log = root.stat(f"{path}-wal") if path.endswith(".sqlite") else None
    return [path, f"{path}-wal"] if log and log.st_size else [path]


def _stamp(root: Root, files: list[str], system: System) -> str:
    """No write leaves a file's ctime as it was. Containers that share an image's file share its stamp."""
    states = [info and (info.st_ino, info.st_size, info.st_ctime_ns) for info in map(root.stat, files)]
    return hashlib.sha256(repr((__version__, system, files, states)).encode()).hexdigest()


def _contents(root: Root, path: str, files: list[str], system: System, scratch: Path) -> Contents:
    ecosystem = _DATABASES[path]
    if ecosystem == "rpm":
        packages, damaged = read_rpm(root, files, system.id, scratch)
    elif sum(info.st_size for info in map(root.stat, files) if info) > MAX_DATABASE:
        raise Unreadable(f"is larger than {MAX_DATABASE >> 10:,} KiB")
    else:
        packages, damaged = parse_database(ecosystem, (root.read(file, MAX_DATABASE) for file in files))
    if not packages:
        raise Unreadable("is damaged" if damaged else "lists no package")
    lacking = f"{path} is damaged in {plural(damaged, 'place')}" if damaged else ""
    fields = system.model_dump(exclude_none=True)
    return Contents(ecosystem, tuple(fields.items()), as_lines(packages), lacking)


def _system(root: Root) -> System:
    for path in "/etc/os-release", "/usr/lib/os-release":
        with suppress(Unreadable, FileNotFoundError, NotADirectoryError):
            if system := parse_os_release(root.read(path, _MAX_OS_RELEASE)):
                return system
    return System(id="linux")  # with no system of its own, a receiver would take the host's
