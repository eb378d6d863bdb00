"""Language runtimes and databases that their makers no longer support."""

from collections.abc import Sequence
from pathlib import Path

from checkers import Checker, Result
from protocol import Update

__all__ = ["Runtimes"]


class Runtimes(Checker):
    """Node.js, PHP, Python, PostgreSQL, MySQL and MariaDB near or past their end of life."""

    name = "runtimes"
    supplementary = True
    root = Path("/")

    def check(self) -> Result:
        from checkers.runtimes.check import check

        return check(self.root, self.context.deadline)

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.runtimes.hint import hint

        return hint(updates)
