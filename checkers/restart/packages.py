"""The packages behind replaced files, with their changelogs."""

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
from checkers.toolkit.dpkg_lists import dpkg_owners
from checkers.toolkit.procfs import spellings
from checkers.toolkit.rpm.inventory import QUERY_FORMAT, read_builds
from checkers.toolkit.sysroot import family, read_os_release
from protocol import inventory
from protocol.inventory import Ecosystem

_MAX_CHANGELOG = 16 * 1024 * 1024
_REBUILD = re.compile(r"\+b\d+$")


class Package(NamedTuple):
    name: str
    version: str
    changelogs: list[list[Entry]]
    ecosystem: Ecosystem = "deb"
    source_package: str = ""
    source_version: str = ""

    def running(self, version: str) -> inventory.Package | None:
        """The line for an older version of it. None where that does not tell its source's version."""
        # Such as an epoch that the source lacks. A rebuild (+b1) keeps the source's version.
        before, source, after = _REBUILD.sub("", self.version).partition(self.source_version or self.version)
        follows = source and not after and not re.search(r"[\d.]$", before) and version.startswith(before)
        if self.source_version and not follows:
            return None
        old = _REBUILD.sub("", version.removeprefix(before)) if self.source_version else ""
        return inventory.Package(self.name, version, self.source_package, old, inventory.RUNNING)


def owners(paths: Collection[str], root: Path, deadline: Deadline) -> dict[str, Package]:
    """The package of each path that has one."""
    if not paths:
        return {}
    ids = family(read_os_release(root))
    if ids & {"debian", "ubuntu"}:
        # Most replaced files are libraries.
        names = dpkg_owners({path: spellings(path) for path in paths}, root, likely="^lib")
        packages = debian_packages(set(names.values()), root, deadline)
        return {path: packages[name] for path, name in names.items() if name in packages}
    if "arch" not in ids and shutil.which("rpm"):
        return {path: package for path in paths if (package := _rpm_owner(path, root, deadline))}
    return {}


def debian_packages(names: Collection[str], root: Path, deadline: Deadline) -> dict[str, Package]:
    if not names or not shutil.which("dpkg-query"):
        return {}
    query = [
        "--show",
        "--showformat=${Package} ${Version} ${source:Package} ${source:Version}\\n",
        "--",
        *names,
    ]
    # Its exit status says only that some name was not found.
    shown = run(["dpkg-query", f"--admindir={root / 'var/lib/dpkg'}", *query], deadline).stdout
    rows = re.findall(r"^(\S+) (\S+) (\S*) (\S*)$", shown, re.M)
    return {
        name: Package(name, version, _debian_changelogs(name, root), "deb", source, source_version)
        for name, version, source, source_version in rows
    }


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
    for spelling in spellings(path):
        if os.path.lexists(root / spelling.lstrip("/")):
            query = ["--query", "--queryformat", f"{QUERY_FORMAT}{RPM_FORMAT}\x1d", "--file", spelling]
            done = run(["rpm", "--root", root, *query], deadline)
            head, _, changelog = done.stdout.partition("\x1d")[0].partition("\n")
            for name, [build] in read_builds(head if done.code == 0 else "").items():
                entries = rpm_entries(changelog)
                # A subpackage can have numbers of its own, as device-mapper has beside lvm2.
                is_alike = build.version.rpartition(":")[2] == build.source_release
                source = build.source_package, "" if is_alike else build.source_release
                return Package(name, build.version, [entries] if entries else [], "rpm", *source)
    return None
