"""What /proc says of a process: the files that it has loaded, its unit, and the system that it belongs to.

Each function takes the process's folder, and raises OSError when that is closed to us or has gone.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from checkers.toolkit.files import names_in

_WHILE_UNPACKING = re.compile(r"(?:\.dpkg-(?:new|tmp)|;[0-9a-f]{8})$")


def process_folders(proc: Path) -> list[Path]:
    return [proc / name for name in sorted(filter(str.isdigit, os.listdir(proc)), key=int)]


def hides_processes(proc: Path) -> bool:
    """As when it is mounted with hidepid."""
    return not (proc / "1").exists()


def command_of(folder: Path) -> str:
    return (folder / "comm").read_text(errors="replace").strip() or f"process {folder.name}"


def stat_fields(folder: Path) -> list[bytes]:
    """From the state on, so the field that proc(5) numbers n is at n - 3."""
    return (folder / "stat").read_bytes().rpartition(b")")[2].split()


def has_systemd(proc: Path) -> bool:
    """A container without systemd can still see the cgroups of the host's."""
    with suppress(OSError):
        return (proc / "1/comm").read_bytes() == b"systemd\n"
    return True  # PID 1 is hidden, so the cgroups must tell


def unit_of(folder: Path) -> str:
    """The system's service or scope that holds it; empty without systemd."""
    if not has_systemd(folder.parent):
        return ""
    cgroups = (folder / "cgroup").read_text(errors="replace")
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
    if os.path.samefile(folder / "root", "/"):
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
