"""A container's first process, as this host's /proc shows it."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

_ELSEWHERE = "its processes are not this machine's"


class OutOfReach(Exception):
    """The message says why, in words that follow the container's name."""


class Process(NamedTuple):
    folder: Path
    mount_points: frozenset[str]
    """As the process itself would name them."""


def pid_of(facts: dict[str, Any]) -> int:
    """From the engine's description of a container. 0 for one that has stopped or is gone."""
    return int(facts["State"]["Pid"]) if facts else 0


def process_of(container_id: str, pid: int) -> Process:
    """Raises OutOfReach."""
    if not pid:
        raise OutOfReach("it is not running")
    folder = Path(f"/proc/{pid}")
    try:
        mounts = [line.split(b" ") for line in (folder / "mountinfo").read_bytes().splitlines()]
        # An engine on another machine, or in a virtual one, names a number that means something else here.
        names = [(folder / "cgroup").read_bytes(), *(mount[3] for mount in mounts)]
        if not any(container_id.encode() in name for name in names):
            raise OutOfReach(_ELSEWHERE)
        if os.path.samefile(folder / "root", "/"):  # then it is what runs the container's virtual machine
            raise OutOfReach(_ELSEWHERE)
    except PermissionError:
        raise OutOfReach("no permission to read its files; run the agent as root") from None
    except OSError:
        raise OutOfReach(f"it has just ended, or {_ELSEWHERE}") from None
    return Process(folder, frozenset(_unescaped(mount[4]) for mount in mounts))


def _unescaped(path: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda code: bytes([int(code[1], 8)]), path))
