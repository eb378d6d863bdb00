"""Where this host's engines listen. Looks only at the file system."""

import contextlib
import glob
import os
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit.engines import DOCKER, PODMAN, named_engine, runtime_folders, usual_sockets
from checkers.toolkit.files import read_regular
from protocol.text import redact

RUN = Path("/run")


class Socket(NamedTuple):
    url: str
    stranger: int | None = None
    """The uid behind another user's rootless engine, which is given nothing of the agent's own."""
    default: bool = False
    """Whether `docker` or `podman`, run as root, reach this engine without being told."""

    def __str__(self) -> str:
        return redact(self.url.removeprefix("unix://"))


def find() -> list[Socket]:
    """The engine of DOCKER_HOST alone, or else each one that has a socket in a usual place."""
    if url := named_engine():
        return [Socket(url)]
    return [
        Socket(f"unix://{path}", stranger, path in (RUN / DOCKER, RUN / PODMAN))
        for path, stranger in usual_sockets(RUN)
    ]


def podman_without_socket() -> list[int]:
    """The users, by uid, for whom Podman runs containers while its socket is off, as it is by default."""
    if named_engine():
        return []
    places = [(RUN, "containers/storage", 0)]
    places += [(folder, "containers", user or os.geteuid()) for folder, user in runtime_folders(RUN)]
    return [
        uid
        for folder, state, uid in places
        if not os.path.exists(folder / PODMAN) and _has_running_container(folder / state)
    ]


def _has_running_container(state: Path) -> bool:
    for file in glob.iglob(f"{glob.escape(str(state))}/*-containers/*/userdata/conmon.pid"):
        with contextlib.suppress(OSError, ValueError):
            if Path(f"/proc/{int(read_regular(file, 20))}/comm").read_bytes() == b"conmon\n":
                return True
    return False
