"""npm's own record of what it installed, which spares reading each package of a plain, untouched tree."""

import os
from contextlib import suppress
from typing import Any

from checkers import CheckError, Deadline
from checkers.npm import semver
from checkers.npm.inventory import specs
from checkers.npm.inventory.locations import Location
from checkers.toolkit.owned_files import OwnedFiles, table

RECORD = "node_modules/.package-lock.json"
MAX_LOCKFILE = 32 * 1024 * 1024


def recorded_packages(place: Location, deadline: Deadline) -> list[tuple[str, str]] | None:
    """Each one's name and version. None where only a scan can tell."""
    files = place.files
    if place.mark != RECORD:
        return None
    with suppress(CheckError, OSError):
        written = os.stat(path := f"{files.root}/{RECORD}").st_mtime_ns
        rows = table(files.read_json(path, limit=MAX_LOCKFILE) or {}, "packages")
        names = {key: key.rpartition("node_modules/")[2] for key in rows}
        is_plain = rows and all(_is_plain(names[key], row) for key, row in rows.items())
        if is_plain and _untouched(files, written, deadline) == rows.keys():
            return [(names[key], row["version"]) for key, row in rows.items()]
    return None


def _is_plain(name: str, row: Any) -> bool:
    """Whether it is a registry's package under its own name, and in no other's bundle or shrinkwrap."""
    return (
        isinstance(row, dict)
        and specs.is_name(name)
        and semver.parse(row.get("version")) is not None
        and (address := str(row.get("resolved"))).startswith(("http:", "https:"))
        and f"/{name}/-/" in address
        and not row.keys() & {"name", "link", "inBundle", "hasShrinkwrap"}
    )


def _untouched(files: OwnedFiles, written: int, deadline: Deadline) -> set[str] | None:
    """The folders of all packages. None if one is a link, or has changed since `written`.

    npm goes by modification times, which rsync and tar preserve. Nothing preserves change times.
    """
    found, ahead = set(), ["node_modules"]
    while ahead:
        parent = ahead.pop()
        for name, is_link in files.entries(f"{files.root}/{parent}").items():
            key = f"{parent}/{name}"
            folder = f"{files.root}/{key}"
            if is_link or not deadline.remaining:
                return None
            if name.startswith("@"):
                ahead.append(key)
                continue
            if max(os.lstat(path).st_ctime_ns for path in (folder, f"{folder}/package.json")) >= written:
                return None
            found.add(key)
            if os.access(f"{folder}/node_modules", os.F_OK):
                ahead.append(f"{key}/node_modules")
    return found
