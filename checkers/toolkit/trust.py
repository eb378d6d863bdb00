"""Whether a file is safe to run: nobody but root and the running user may be able to change it."""

import os
import stat
from pathlib import Path

_MAX_LINKS = 40


def distrust(path: str | Path) -> str | None:
    """Why another user could change what `path` leads to, with the remedy, or None when none could.

    Looks at every folder and symbolic link on the way. Raises OSError when a part is missing.
    """
    here = Path("/")
    ahead = list(Path(path).absolute().parts)
    links = 0
    while ahead:
        part = ahead.pop(0)
        step = here.parent if part == ".." else here / part
        info = step.lstat()
        if reason := _flaw(step, info, on_the_way=bool(ahead)):
            return reason
        if not stat.S_ISLNK(info.st_mode):
            here = step
        elif (links := links + 1) > _MAX_LINKS:
            return f"{step} is part of a loop of symbolic links; remove it"
        else:
            ahead[:0] = step.readlink().parts
    return None


def _flaw(path: Path, info: os.stat_result, *, on_the_way: bool) -> str | None:
    if info.st_uid not in (0, os.geteuid()):
        return f"{path} belongs to another user (uid {info.st_uid}); give it to root with chown"
    # In a sticky folder such as /tmp, only an entry's owner can replace it.
    if stat.S_ISLNK(info.st_mode) or (on_the_way and info.st_mode & stat.S_ISVTX):
        return None
    own_group = info.st_gid == os.getegid() and (info.st_gid == 0 or info.st_gid == os.geteuid())
    if info.st_mode & stat.S_IWOTH or (info.st_mode & stat.S_IWGRP and not own_group):
        return f"other users can write to {path}; take that away with chmod go-w"
    return None
