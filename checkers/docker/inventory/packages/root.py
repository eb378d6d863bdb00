"""A container's own files, through its process's root.

The engine's archive route is no way to them. To answer it, the engine mounts the container's volumes anew,
which makes missing paths on the host and can leave mounts behind.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from checkers.docker.inventory.process import OutOfReach, Process

_MOST_LINKS = 40
_MOST_FILES = 40_000


class Unreadable(Exception):
    """The container's own doing, which its admin cannot mend. The message follows a file's name."""


class Root:
    """Use in a `with`. No path leads out of it, however the container changes its links meanwhile."""

    def __init__(self, process: Process) -> None:
        if "/" not in process.mount_points:
            raise OutOfReach("its process has shut itself into a folder")
        self._mount_points = process.mount_points
        self._top = os.open(process.folder / "root", os.O_PATH | os.O_DIRECTORY)

    def __enter__(self) -> "Root":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._top)

    def stat(self, path: str) -> os.stat_result | None:
        try:
            with self._pinned(path) as pinned:
                return os.fstat(pinned)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def files_in(self, path: str) -> list[str]:
        with self._pinned(path) as pinned:
            names = os.listdir(f"/proc/self/fd/{pinned}")
        if len(names) > _MOST_FILES:
            raise Unreadable(f"has more than {_MOST_FILES:,} files")
        return [f"{path}/{name}" for name in sorted(names)]

    def open(self, path: str, limit: int) -> BinaryIO:
        """A regular file. It may still grow beyond `limit`."""
        with self._pinned(path) as pinned:
            info = os.fstat(pinned)
            if not stat.S_ISREG(info.st_mode):
                raise Unreadable("is no regular file")
            if info.st_size > limit:
                raise Unreadable(f"is larger than {limit >> 10:,} KiB")
            return open(os.open(f"/proc/self/fd/{pinned}", os.O_RDONLY | os.O_NONBLOCK), "rb")

    def read(self, path: str, limit: int) -> bytes:
        with self.open(path, limit) as file:
            return file.read(min(limit, os.fstat(file.fileno()).st_size))

    @contextmanager
    def _pinned(self, path: str) -> Iterator[int]:
        """A descriptor that only names the file: opening it would wait on a FIFO, or set a device off.

        The kernel is given one name at a time, since it would follow an absolute link on the host.
        The unit's sandbox forbids `openat2`, which could do this in one call.
        """
        names, steps, ahead, links = [""], [self._top], path.split("/"), 0
        with ExitStack() as opened:
            while ahead:
                name = ahead.pop(0)
                if name == ".." and len(steps) > 1:
                    del names[-1], steps[-1]
                if name in ("", ".", ".."):
                    continue
                # What is mounted in is often the host's, and a look there could set off its automounter.
                if (place := "/".join([*names, name])) in self._mount_points:
                    raise Unreadable(f"lies on the mount {place}, which need not be the container's own")
                step = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=steps[-1])
                opened.callback(os.close, step)
                if not stat.S_ISLNK(os.fstat(step).st_mode):
                    names.append(name)
                    steps.append(step)
                    continue
                target = os.readlink("", dir_fd=step)
                ahead[:0] = target.split("/")
                if (links := links + 1) > _MOST_LINKS or len(ahead) > _MOST_LINKS:
                    raise Unreadable("lies behind too many links")
                if target.startswith("/"):
                    del names[1:], steps[1:]
            yield steps[-1]
