"""The packages behind replaced files, with their changelogs."""

import contextlib
import gzip
import os
import re
import shutil
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from checkers import Deadline, run
from checkers.restart.changelog import RPM_FORMAT, Entry, debian_entries, rpm_entries
from checkers.toolkit.sysroot import family, read_os_release

_MAX_CHANGELOG = 16 * 1024 * 1024


class Package(NamedTuple):
    name: str
    version: str
    changelogs: list[list[Entry]]


def owners(paths: Collection[str], root: Path, deadline: Deadline) -> dict[str, Package]:
    """The package of each path that has one."""
    if not paths:
        return {}
    ids = family(read_os_release(root))
    if ids & {"debian", "ubuntu"}:
        names = _dpkg_owners(paths, root)
        packages = debian_packages(set(names.values()), root, deadline)
        return {path: packages[name] for path, name in names.items() if name in packages}
    if "arch" not in ids and shutil.which("rpm"):
        return {path: package for path in paths if (package := _rpm_owner(path, root, deadline))}
    return {}


def debian_packages(names: Collection[str], root: Path, deadline: Deadline) -> dict[str, Package]:
    if not names or not shutil.which("dpkg-query"):
        return {}
    query = ["--show", "--showformat=${Package} ${Version}\\n", "--", *names]
    # Its exit status says only that some name was not found.
    shown = run(["dpkg-query", f"--admindir={root / 'var/lib/dpkg'}", *query], deadline).stdout
    versions = (line.partition(" ") for line in shown.splitlines())
    return {
        name: Package(name, version, _debian_changelogs(name, root))
        for name, _, version in versions
        if version
    }


def _spellings(path: str) -> list[str]:
    """A package may know a file by its name before the /usr merge, and a library by its soname."""
    soname = re.sub(r"(\.so\.\d+)(\.\d+)+$", r"\1", path)
    return [*dict.fromkeys(name for full in (path, soname) for name in (full, full.removeprefix("/usr")))]


def _dpkg_owners(paths: Collection[str], root: Path) -> dict[str, str]:
    """From dpkg's file lists. `dpkg-query --search` takes several times as long."""
    wanted = {os.fsencode(spelling): path for path in paths for spelling in _spellings(path)}
    names: dict[str, str] = {}
    listings = (root / "var/lib/dpkg/info").glob("*.list")
    # Most replaced files are libraries, so the search usually ends among the first, short lists.
    for listing in sorted(listings, key=lambda listing: (not listing.name.startswith("lib"), listing.name)):
        if len(names) == len(paths):
            break
        with contextlib.suppress(OSError):  # dpkg may be replacing it
            for file in wanted.keys() & listing.read_bytes().split(b"\n"):
                names[wanted[file]] = listing.stem.partition(":")[0]
    return names


def _debian_changelogs(package: str, root: Path) -> list[list[Entry]]:
    changelogs = []
    # Ubuntu's signed kernel image has a changelog that says nothing; its modules have the real one.
    for name in {package, package.replace("linux-image-", "linux-modules-")}:
        for file in ("changelog.Debian.gz", "changelog.gz"):
            try:
                with gzip.open(root / "usr/share/doc" / name / file) as changelog:
                    text = changelog.read(_MAX_CHANGELOG).decode(errors="replace")
            except (OSError, EOFError, zlib.error):
                continue
            if entries := debian_entries(text):
                changelogs.append(entries)
                break
    return changelogs


def _rpm_owner(path: str, root: Path, deadline: Deadline) -> Package | None:
    for spelling in _spellings(path):
        if os.path.lexists(root / spelling.lstrip("/")):
            query = ["--query", "--queryformat", f"%{{NAME}} %{{EVR}} {RPM_FORMAT}\x1d", "--file", spelling]
            done = run(["rpm", "--root", root, *query], deadline)
            if done.code == 0 and len(parts := done.stdout.partition("\x1d")[0].split(" ", 2)) == 3:
                entries = rpm_entries(parts[2])
                return Package(parts[0], parts[1], [entries] if entries else [])
    return None
