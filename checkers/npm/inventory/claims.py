"""Who else has a claim on a global package's files: the system's package manager, or another package."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from checkers import CheckError, Deadline, run
from checkers.npm.inventory.tree import Package

_PACKAGED = ("/usr/lib/", "/opt/")
_QUERIES = (["dpkg-query", "-S"], ["rpm", "-qf", "--qf", "[%{FILENAMES}\n]"], ["pacman", "-Qo"])


def of_the_system(packages: Iterable[Package], deadline: Deadline) -> set[Package]:
    files = {f"{each.folder}/package.json": each for each in packages if each.folder.startswith(_PACKAGED)}
    lines: list[str] = []
    for query in _QUERIES:
        if files and shutil.which(query[0]):
            try:
                lines += run([*query, *files], deadline.part(0.5)).stdout.splitlines()
            except CheckError:  # then npm had better not overwrite any of them
                return set(files.values())
    owned = "\n".join(line for line in lines if "not owned" not in line)
    return {package for file, package in files.items() if file in owned}


def foreign_programs(prefix: Path, package: Package, coming: Iterable[str]) -> list[str]:
    """The commands that installing it would take from another package, or add after they were left out."""
    links = {name: prefix / "bin" / name for name in (*package.programs, *coming) if "\0" not in name}
    return sorted(
        name
        for name, link in links.items()
        if (name in package.programs or os.path.lexists(link))
        and not os.path.realpath(link).startswith(f"{package.folder}/")
    )
