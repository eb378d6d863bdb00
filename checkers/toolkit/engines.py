"""The usual places of the sockets of Docker and Podman. Looks only at the file system."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from checkers.toolkit.files import names_in

DOCKER, PODMAN = "docker.sock", "podman/podman.sock"

Owned = tuple[Path, int | None]
"""With its owner's uid, where that is another user."""


def named_engine() -> str:
    """The address in DOCKER_HOST, which stands in for all the usual places."""
    return os.environ.get("DOCKER_HOST", "").strip()


def usual_sockets(run: Path) -> list[Owned]:
    """One for each engine, however many links lead to it."""
    folders = [(run, None), *runtime_folders(run)]
    places = [(folder / name, user) for folder, user in folders for name in (DOCKER, PODMAN)]
    places.append((Path(os.path.expanduser("~/.docker/desktop"), DOCKER), None))
    found: dict[tuple[int, int], Owned] = {}
    for path, stranger in places:
        with suppress(OSError):
            info = path.stat()
            # A user's link to someone else's socket is not that user's engine.
            if stat.S_ISSOCK(info.st_mode) and stranger in (None, info.st_uid):
                found.setdefault((info.st_dev, info.st_ino), (path, stranger))
    return list(found.values())


def runtime_folders(run: Path) -> list[Owned]:
    """One's own, and for root everyone's."""
    me = os.geteuid()
    folders = {run / "user" / str(me), *map(Path, filter(None, [os.environ.get("XDG_RUNTIME_DIR")]))}
    if me == 0:
        folders.update(run / "user" / name for name in names_in(run / "user"))
    owned = []
    for folder in sorted(folders - {run}):
        with suppress(OSError):
            owner = folder.stat().st_uid
            owned.append((folder, None if owner in (0, me) else owner))
    return owned
