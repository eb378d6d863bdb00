"""The processes that still run code which has been replaced on disk."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

_DELETED_CODE = re.compile(rb"^\S+ ..x. \S+ \S+ \d+ +(/.*) \(deleted\)$", re.M)
_WHILE_UNPACKING = re.compile(r"(?:\.dpkg-(?:new|tmp)|;[0-9a-f]{8})$")
_PACKAGED = ("/usr/", "/lib/", "/lib32/", "/lib64/", "/bin/", "/sbin/", "/opt/")
_CAP_SYS_PTRACE = 19


class Process(NamedTuple):
    pid: int
    command: str
    service: str | None
    replaced: set[str]


@dataclass
class Scan:
    outdated: list[Process] = field(default_factory=list)
    blind: bool = False
    """Some processes could not be read, or /proc hides them."""


def scan(proc: Path) -> Scan:
    """Raises OSError when `proc` cannot be listed."""
    found = Scan(blind=not (proc / "1").exists())
    for pid in sorted(int(name) for name in os.listdir(proc) if name.isdigit()):
        folder = proc / str(pid)
        try:
            if (replaced := _replaced(folder)) and not _in_another_system(folder):
                command = (folder / "comm").read_text(errors="replace").strip() or f"process {pid}"
                service = service_of((folder / "cgroup").read_text(errors="replace"))
                found.outdated.append(Process(pid, command, service, replaced))
        except PermissionError:
            found.blind = True
        except (FileNotFoundError, ProcessLookupError):  # it has ended
            continue
    return found


def service_of(cgroups: str) -> str | None:
    """The system service in the text of /proc/PID/cgroup."""
    for path in re.findall(r"^\d+:(?:name=systemd)?:(/.*)$", cgroups, re.M):
        unit = next((part for part in path.split("/") if part.endswith((".service", ".scope"))), "")
        if unit.endswith(".service") and not unit.startswith("user@"):
            return unit
    return None


def may_trace() -> bool:
    """Whether this process has the capability that reading other users' memory maps takes."""
    effective = re.search(r"^CapEff:\s*(\w+)", Path("/proc/self/status").read_text(errors="replace"), re.M)
    return bool(effective and int(effective[1], 16) >> _CAP_SYS_PTRACE & 1)


def _replaced(folder: Path) -> set[str]:
    maps = (folder / "maps").read_bytes()
    if b" (deleted)" not in maps:
        return set()
    paths = {_WHILE_UNPACKING.sub("", os.fsdecode(path)) for path in _DELETED_CODE.findall(maps)}
    return {path for path in paths if path.startswith(_PACKAGED) or _has_successor(path, folder)}


def _has_successor(path: str, folder: Path) -> bool:
    """JIT compilers and Java delete code that they have just mapped; nothing takes its place."""
    return not path.startswith("/dev/") and (os.path.isfile(path) or os.path.isfile(f"{folder}/root{path}"))


def _in_another_system(folder: Path) -> bool:
    """A container has a root and mounts of its own; a chrooted or sandboxed service has only one."""
    if os.path.samefile(folder / "root", "/"):
        return False
    try:
        ours = os.readlink(folder.parent / "1/ns/mnt")  # the agent's own unit has other mounts
    except OSError:
        ours = os.readlink("/proc/self/ns/mnt")
    return os.readlink(folder / "ns/mnt") != ours
