"""A place that holds a tree of packages: a global prefix or a project."""

import contextlib
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit.owned_files import OwnedFiles

_MANAGERS = {
    "node_modules/.modules.yaml": "pnpm",
    "node_modules/.yarn-integrity": "Yarn",
    "node_modules/.yarn-state.yml": "Yarn",
    "node_modules/.package-lock.json": "npm",
    "bun.lock": "Bun",
    "bun.lockb": "Bun",
}


class Location(NamedTuple):
    folder: Path
    files: OwnedFiles
    is_global: bool
    listed: frozenset[str] = frozenset()
    """The real folders of all configured projects."""
    is_named: bool = True
    """False for a project that only the search found."""

    @property
    def mark(self) -> str | None:
        """The file left by what last installed the tree."""
        marks = []
        for mark in () if self.is_global else _MANAGERS:
            with contextlib.suppress(OSError):
                marks.append(((self.folder / mark).lstat().st_mtime, _MANAGERS[mark], mark))
        return max(marks)[-1] if marks else None

    @property
    def manager(self) -> str:
        return _MANAGERS.get(self.mark or "", "npm")
