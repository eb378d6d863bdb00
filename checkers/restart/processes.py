"""The processes that still run code which has been replaced on disk."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit import procfs

_DELETED_CODE = re.compile(rb"^(\w+)-(\w+) ..x. \S+ \S+ \d+ +(/.*) \(deleted\)$", re.M)
_PACKAGED = ("/usr/", "/lib/", "/lib32/", "/lib64/", "/bin/", "/sbin/", "/opt/")
_CAP_SYS_PTRACE = 19


class OldFile(NamedTuple):
    """What is known of a file that is still in use, in Unix time."""

    loaded: float | None = None
    """It was loaded no earlier than this, unless a parent passed it on."""
    built: float | None = None
    replaced: float | None = None


class Process(NamedTuple):
    pid: int
    command: str
    unit: str
    """The system's service or scope that holds it; empty without systemd."""
    started: float | None
    """Seconds after the boot."""
    has_terminal: bool
    replaced: dict[str, OldFile]

    @property
    def service(self) -> str | None:
        return procfs.service_in(self.unit)


@dataclass
class Scan:
    outdated: list[Process] = field(default_factory=list)
    blind: bool = False
    """Some processes could not be read, or /proc hides them."""
    elsewhere: bool = False
    """Some with replaced files belong to another system, whose packages are not this host's."""


def scan(proc: Path) -> Scan:
    """Raises OSError when `proc` cannot be listed."""
    found = Scan(blind=procfs.hides_processes(proc))
    for folder in procfs.process_folders(proc):
        try:
            if not (replaced := _replaced(folder)):
                continue
            if procfs.in_another_system(folder):
                found.elsewhere = True
            else:
                found.outdated.append(_process(folder, replaced))
        except PermissionError:
            found.blind = True
        except (FileNotFoundError, ProcessLookupError):  # it has ended
            continue
    return found


def by_unit(proc: Path) -> dict[str, list[Process]]:
    """All processes, outdated or not."""
    units = defaultdict(list)
    for folder in procfs.process_folders(proc):
        with suppress(OSError):
            process = _process(folder, {})
            units[process.unit].append(process)
    return units


def system_start(proc: Path) -> float | None:
    """When PID 1 started, which in a container is later than the kernel's boot."""
    return _unix_time(proc, _stat(proc / "1")[0])


def may_trace() -> bool:
    """Whether this process has the capability that reading other users' memory maps takes."""
    effective = re.search(r"^CapEff:\s*(\w+)", Path("/proc/self/status").read_text(errors="replace"), re.M)
    return bool(effective and int(effective[1], 16) >> _CAP_SYS_PTRACE & 1)


def _replaced(folder: Path) -> dict[str, str]:
    """Each path, with the name of its link in map_files."""
    maps = procfs.read(folder, "maps")
    if b" (deleted)" not in maps:
        return {}
    links = {
        procfs.installed_name(path): f"{int(start, 16):x}-{int(end, 16):x}"
        for start, end, path in _DELETED_CODE.findall(maps)
    }
    return {
        path: link
        for path, link in links.items()
        if path.startswith(_PACKAGED) or _has_successor(path, folder)
    }


def _process(folder: Path, links: dict[str, str]) -> Process:
    command = procfs.command_of(folder)
    started, has_terminal = _stat(folder)
    loaded = _unix_time(folder.parent, started) if links else None
    replaced = {path: _old_file(folder / "map_files" / link, loaded) for path, link in links.items()}
    return Process(int(folder.name), command, procfs.unit_of(folder), started, has_terminal, replaced)


def _stat(folder: Path) -> tuple[float | None, bool]:
    """When the process started, and whether it has a terminal."""
    try:
        fields = procfs.stat_fields(folder)
        return int(fields[19]) / os.sysconf("SC_CLK_TCK"), fields[4] != b"0"
    except (OSError, IndexError):
        return None, False


def _unix_time(proc: Path, after_boot: float | None) -> float | None:
    with suppress(OSError):
        if after_boot is not None and (boot := re.search(rb"\bbtime (\d+)", (proc / "stat").read_bytes())):
            return int(boot[1]) + after_boot
    return None


def _old_file(link: Path, loaded: float | None) -> OldFile:
    try:
        info = link.stat()
    except OSError:  # it takes CAP_CHECKPOINT_RESTORE
        return OldFile(loaded)
    # Losing its last name was its last change. In an overlay's lower layer it keeps that name.
    return OldFile(loaded, info.st_mtime, None if info.st_nlink else info.st_ctime)


def _has_successor(path: str, folder: Path) -> bool:
    """JIT compilers and Java delete code that they have just mapped; nothing takes its place."""
    return not path.startswith("/dev/") and (os.path.isfile(path) or os.path.isfile(f"{folder}/root{path}"))
