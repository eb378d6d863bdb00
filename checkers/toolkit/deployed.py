"""Whether git or a deploy tool owns a file, so that a hint must not change it in place."""

import os
from pathlib import Path

from checkers.toolkit.files import read_regular

_MAX_INDEX = 32 * 1024 * 1024
_WHOLE_NAMES = (b"DIRC\0\0\0\2", b"DIRC\0\0\0\3")  # version 4 of the index shortens the names


def deployed_by(*paths: Path) -> str | None:
    """Why one of these files or folders is not ours to change, as a clause. None if all of them are."""
    for path in paths:
        if not os.path.lexists(path):
            continue
        real = Path(os.path.realpath(path))
        if release := _release_of(real):
            return f"{release} is a release of a deploy tool"
        if _is_tracked(real):
            return f"git tracks {path}"
    return None


def _release_of(path: Path) -> Path | None:
    """Capistrano, Deployer and their like keep `releases/NAME` beside the link `current`."""
    for folder in (path, *path.parents):
        if folder.parent.name == "releases" and os.path.islink(folder.parent.with_name("current")):
            return folder
    return None


def _is_tracked(path: Path) -> bool:
    """True when in doubt. It reads the index itself, since a repository's config can make git run code."""
    top = next((folder for folder in (path, *path.parents) if os.path.lexists(folder / ".git")), None)
    if top is None or top == path:
        return top is not None
    try:
        index = read_regular(top / ".git/index", _MAX_INDEX)
    except FileNotFoundError:
        return False
    except OSError:  # also in a worktree or a submodule, where .git is a file
        return True
    if not index.startswith(_WHOLE_NAMES) or len(index) == _MAX_INDEX or any(top.glob(".git/sharedindex.*")):
        return True
    return os.fsencode(path.relative_to(top)) + (b"/" if path.is_dir() else b"\0") in index
