"""Reading a site without lending it the agent's rights."""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from checkers import Deadline
from checkers.toolkit.files import read_regular

_MAX_ENTRIES = 5000
NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def real_path(path: Path) -> Path:
    """Where a path leads, or the path itself when it leads nowhere."""
    # The kernel gives up after 40 links, while realpath follows a chain until its stack overflows.
    return Path(os.path.realpath(path)) if os.path.exists(path) else path


class SiteFiles:
    """Lets a path lead out of the site only to what the site's owner could read anyway.

    Both methods raise OSError.
    """

    def __init__(self, site: Path, deadline: Deadline) -> None:
        self._site = real_path(site)
        self._owner = self._site.stat()
        self._deadline = deadline

    def read(self, path: Path, limit: int) -> bytes:
        with self._pinned(path) as pinned:
            return read_regular(pinned, limit)

    def names(self, folder: Path) -> list[str]:
        with self._pinned(folder) as pinned, os.scandir(pinned) as entries:
            names = sorted(entry.name for entry in itertools.islice(entries, _MAX_ENTRIES + 1))
        if len(names) > _MAX_ENTRIES:
            raise OSError(errno.E2BIG, f"it has more than {_MAX_ENTRIES} entries")
        return names

    @contextlib.contextmanager
    def _pinned(self, path: Path) -> Iterator[str]:
        """A name that stays with the file that was judged, however the site swaps its links meanwhile."""
        if not self._deadline.remaining:
            raise TimeoutError
        descriptor = os.open(path, os.O_PATH)
        try:
            pinned, info = f"/proc/self/fd/{descriptor}", os.fstat(descriptor)
            if not os.path.islink(pinned):
                raise OSError(errno.ENOSYS, "/proc is not mounted")
            target = os.readlink(pinned)
            holds_data = stat.S_ISREG(info.st_mode) or stat.S_ISDIR(info.st_mode)
            if holds_data and not f"{target}/".startswith(f"{self._site}/"):
                real = Path(target)
                if stat.S_ISREG(info.st_mode) and real.name != path.name:
                    raise OSError(errno.EXDEV, "it links to a file of another name outside the site")
                if not self._open_to_owner(real, info):
                    raise OSError(errno.EXDEV, "it lies outside the site, closed to the site's owner")
            yield pinned
        finally:
            os.close(descriptor)

    def _open_to_owner(self, real: Path, info: os.stat_result) -> bool:
        on_the_way = [folder.lstat() for folder in real.parents if not self._site.is_relative_to(folder)]
        return self._grants(info, os.R_OK) and all(
            stat.S_ISDIR(folder.st_mode) and self._grants(folder, os.X_OK) for folder in on_the_way
        )

    def _grants(self, info: os.stat_result, right: int) -> bool:
        # A site that root owns is still written to by others, so it gets no more than they have.
        if info.st_uid == self._owner.st_uid != 0:
            return True
        return bool(info.st_mode & (right << 3 if info.st_gid == self._owner.st_gid != 0 else right))
