"""What one container holds: finding its package database, and reading it only when it has changed."""

import time
from typing import NamedTuple

from checkers.docker.packages.archive import Archive, Stat, Unreadable
from checkers.docker.packages.databases import parse_database, parse_os_release
from protocol.inventory import Ecosystem, as_lines
from protocol.report import System
from protocol.text import plural

MAX_DATABASE = 16 << 20
_MAX_OS_RELEASE = 64 << 10
_DAY = 24 * 3600
_DISTROLESS = "/var/lib/dpkg/status.d"
_DATABASES: dict[str, Ecosystem] = {
    "/var/lib/dpkg/status": "deb",
    _DISTROLESS: "deb",
    "/usr/lib/apk/db/installed": "apk",
    "/lib/apk/db/installed": "apk",
}


class Contents(NamedTuple):
    ecosystem: str = ""
    system: tuple[tuple[str, str], ...] = ()
    """The fields of a `System`."""
    lines: str = ""
    lacking: str = ""
    """Why `lines` is not all."""


class Reading(NamedTuple):
    database: Stat | None
    time: float
    contents: Contents


def read(archive: Archive, last: Reading | None) -> Reading:
    """Packages can change in a running container, so one request asks whether its database has."""
    if last and last.database and archive.stat(last.database.path) == last.database:
        return last
    if last and not last.database and 0 <= time.time() - last.time < _DAY:
        return last
    system = _system(archive)
    own = "apk" if system and system.id == "alpine" else "deb"  # Alpine offers dpkg too
    paths = sorted(_DATABASES, key=lambda path: _DATABASES[path] != own)
    database = next((it for it in map(archive.stat, paths) if it and not it.is_empty_file), None)
    if not database:
        return Reading(None, time.time(), Contents(lacking="no dpkg or apk database"))
    try:
        return Reading(database, time.time(), _contents(archive, database, system))
    except Unreadable as why:
        return Reading(database, time.time(), Contents(lacking=f"{database.path} {why}"))


def _contents(archive: Archive, database: Stat, system: System | None) -> Contents:
    if database.is_folder and database.path != _DISTROLESS:
        raise Unreadable("is no regular file")
    files = archive.read(database, MAX_DATABASE)
    ecosystem = _DATABASES[database.path]
    entries = [data for name, data in files.items() if not name.endswith(".md5sums")]
    packages, damaged = parse_database(ecosystem, entries, system)
    if not packages:
        raise Unreadable("is damaged" if damaged else "lists no package")
    lacking = f"{database.path} is damaged in {plural(damaged, 'place')}" if damaged else ""
    # With no system of its own, a receiver would take the host's.
    fields = (system or System(id="linux")).model_dump(exclude_none=True)
    return Contents(ecosystem, tuple(fields.items()), as_lines(packages), lacking)


def _system(archive: Archive) -> System | None:
    for path in "/etc/os-release", "/usr/lib/os-release":
        found = archive.stat(path)
        if found and found.link and found.link.endswith("release"):
            found = archive.stat(found.link)
        if found and not found.is_folder:
            try:
                return parse_os_release(b"".join(archive.read(found, _MAX_OS_RELEASE).values()))
            except Unreadable:
                continue
    return None
