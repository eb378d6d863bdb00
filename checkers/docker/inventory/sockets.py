"""Where this host's engines listen. Looks only at the file system."""

import contextlib
import glob
import os
import stat
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit.files import read_regular
from protocol.text import redact

RUN = Path("/run")
_DOCKER, _PODMAN = "docker.sock", "podman/podman.sock"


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
    if url := os.environ.get("DOCKER_HOST", "").strip():
        return [Socket(url)]
    places: list[tuple[Path, int | None]] = [(RUN / name, None) for name in (_DOCKER, _PODMAN)]
    places += [(folder / name, user) for folder, user in _runtime_folders() for name in (_DOCKER, _PODMAN)]
    places.append((Path(os.path.expanduser("~/.docker/desktop"), _DOCKER), None))
    found: dict[tuple[int, int], Socket] = {}
    for path, stranger in places:
        with contextlib.suppress(OSError):
            info = path.stat()
            # A user's link to someone else's socket is not that user's engine.
            if stat.S_ISSOCK(info.st_mode) and stranger in (None, info.st_uid):
                default = path in (RUN / _DOCKER, RUN / _PODMAN)
                found.setdefault((info.st_dev, info.st_ino), Socket(f"unix://{path}", stranger, default))
    return list(found.values())


def podman_without_socket() -> list[int]:
    """The users, by uid, for whom Podman runs containers while its socket is off, as it is by default."""
    if os.environ.get("DOCKER_HOST", "").strip():
        return []
    places = [(RUN, "containers/storage", 0)]
    places += [(folder, "containers", user or os.geteuid()) for folder, user in _runtime_folders()]
    return [
        uid
        for folder, state, uid in places
        if not os.path.exists(folder / _PODMAN) and _has_running_container(folder / state)
    ]


def _has_running_container(state: Path) -> bool:
    for file in glob.iglob(f"{glob.escape(str(state))}/*-containers/*/userdata/conmon.pid"):
        with contextlib.suppress(OSError, ValueError):
            if Path(f"/proc/{int(read_regular(file, 20))}/comm").read_bytes() == b"conmon\n":
                return True
    return False


def _runtime_folders() -> list[tuple[Path, int | None]]:
    """One's own, and for root everyone's, each with its owner where that is another user."""
    me = os.geteuid()
    folders = {RUN / "user" / str(me), *map(Path, filter(None, [os.environ.get("XDG_RUNTIME_DIR")]))}
    if me == 0:
        folders.update(map(Path, glob.glob(f"{glob.escape(str(RUN))}/user/*")))
    owned = []
    for folder in sorted(folders - {RUN}):
        with contextlib.suppress(OSError):
            owner = folder.stat().st_uid
            owned.append((folder, None if owner in (0, me) else owner))
    return owned
