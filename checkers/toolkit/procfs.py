"""What /proc says of a process: the files that it has loaded, its unit, and the system that it belongs to.

Each function takes the process's folder, and raises OSError when that is closed to us or has gone.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from checkers.toolkit.files import names_in

_WHILE_UNPACKING = re.compile(r"(?:\.dpkg-(?:new|tmp)|;[0-9a-f]{8})$")


def read(folder: Path, name: str) -> bytes:
    """Without pathlib and a buffer, which for thousands of small files take longer than the kernel does."""
    with open(f"{folder}/{name}", "rb", buffering=0) as file:
        return file.readall()


def process_folders(proc: Path) -> list[Path]:
    return [proc / name for name in sorted(filter(str.isdigit, os.listdir(proc)), key=int)]


def hides_processes(proc: Path) -> bool:
    """As when it is mounted with hidepid."""
    return not (proc / "1").exists()


def command_of(folder: Path) -> str:
    return read(folder, "comm").decode(errors="replace").strip() or f"process {folder.name}"


def stat_fields(folder: Path) -> list[bytes]:
    """From the state on, so the field that proc(5) numbers n is at n - 3."""
    return read(folder, "stat").rpartition(b")")[2].split()


def unit_of(folder: Path) -> str:
    """The system's service or scope that holds it; empty without systemd."""
    with suppress(OSError):  # a container without systemd can see the cgroups of the host's
        if read(folder, "../1/comm") != b"systemd\n":
            return ""
    cgroups = read(folder, "cgroup").decode(errors="replace")
    parts = "/".join(re.findall(r"^\d+:(?:name=systemd)?:(/.*)$", cgroups, re.M)).split("/")
    return next((part for part in parts if part.endswith((".service", ".scope"))), "")


def service_in(unit: str) -> str | None:
    """None for a login, and for a user's own manager with all that it runs."""
    return unit if unit.endswith(".service") and not unit.startswith("user@") else None


def open_files(folder: Path) -> set[str]:
    """Paths, and the likes of `socket:[1234]`. Raises nothing."""
    paths = set()
    for name in names_in(folder / "fd"):
        with suppress(OSError):  # it was closed meanwhile
            paths.add(os.readlink(f"{folder}/fd/{name}"))
    return paths


def in_another_system(folder: Path) -> bool:
    """A container has a root and mounts of its own; a chrooted or sandboxed service has only one."""
    if os.path.samefile(f"{folder}/root", "/"):
        return False
    try:
        ours = os.readlink(folder.parent / "1/ns/mnt")  # the agent's own unit has other mounts
    except OSError:
        ours = os.readlink("/proc/self/ns/mnt")
    return os.readlink(folder / "ns/mnt") != ours


def installed_name(mapped: bytes) -> str:
    """A file that was loaded during an upgrade keeps the name that it was unpacked under."""
    return _WHILE_UNPACKING.sub("", os.fsdecode(mapped))


def spellings(path: str) -> list[str]:
    """A package may know a file by its name before the /usr merge, and a library by its soname."""
    soname = re.sub(r"(\.so\.\d+)(\.\d+)+$", r"\1", path)
    return [*dict.fromkeys(name for full in (path, soname) for name in (full, full.removeprefix("/usr")))]
