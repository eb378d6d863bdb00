"""The files of the packages that have an update, from each package manager's own records."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path

from checkers.base import Deadline
from checkers.toolkit.exposure import Files
from checkers.toolkit.kernel import flavour
from checkers.toolkit.process import run
from checkers.toolkit.rpm.findings import Pending
from checkers.toolkit.rpm.system import DATABASE
from protocol import Update

_KERNEL = r"(?:linux-image|(?:proxmox|pve)-kernel)-"
_KERNEL_RELEASE = re.compile(rf"{_KERNEL}(?:unsigned-)?(\d+\.\d+\.[\w.+~-]+?)(?:-(?:un)?signed)?(?![\w.+~-])")


def dpkg_files(updates: Iterable[Update], status: Path, architecture: str) -> Files:
    files, info = {}, status.with_name("info")
    for name in (update.name for update in updates):
        # A list has the architecture in its name only if the package can be installed for several.
        stems = f"{name}:{architecture}", name, name.partition(":")[0]
        files[name] = _lines(*(f"{info}/{stem}.list" for stem in stems))
        if re.match(_KERNEL, name) and _follows_the_running_kernel(name, status):
            files[name].append(f"/boot/vmlinuz-{os.uname().release}")
    return files


def _follows_the_running_kernel(name: str, status: Path) -> bool:
    """A new kernel is a new package, which comes as the update of one that has no file of any kernel."""
    text = "\n" + status.read_text(errors="replace")
    depends = re.search(rf"\nPackage: {re.escape(name)}\n(?:.+\n)*?Depends: (.*)", text)
    releases = _KERNEL_RELEASE.findall(depends[1]) if depends else []
    return flavour(os.uname().release) in map(flavour, releases)


def rpm_files(listed: Mapping[str, Pending], private_root: Path, deadline: Deadline) -> Files:
    """Raises CheckError."""
    names = {label: update.replaces or update.name for label, update in listed.items()}
    query = ["--queryformat", r"\t%{NAME} %{ARCH}\n[%{FILENAMES}\n]"]
    rpm = ["rpm", "--dbpath", str(private_root / DATABASE), "--query", "--nodigest", "--nosignature"]
    # Its exit status says only that some name was not found.
    listing = run([*rpm, *query, "--", *sorted({*names.values()})], deadline).stdout if names else ""
    builds: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for block in f"\n{listing}".split("\n\t")[1:]:
        head, *paths = block.split("\n")
        name, _, arch = head.partition(" ")
        builds[name][arch] += paths
    return {
        label: builds[name].get(listed[label].arch) or [*chain(*builds[name].values())]
        for label, name in names.items()
    }


def pacman_files(replaced: Mapping[str, Iterable[str]], versions: Mapping[str, str], database: Path) -> Files:
    """`replaced` has the names of the packages that each update would take the place of."""

    def listed(name: str) -> list[str]:
        return _lines(database / "local" / f"{name}-{versions.get(name)}" / "files")

    return {
        update: [f"/{line.rstrip('/')}" for name in names for line in listed(name)]
        for update, names in replaced.items()
    }


def _lines(*candidates: str | Path) -> list[str]:
    """Of the first that exists."""
    for file in candidates:
        with suppress(FileNotFoundError), open(file, "rb") as opened:
            return os.fsdecode(opened.read()).split("\n")
    return []
