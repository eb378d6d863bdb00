"""Updates that are installed but not yet running."""

from collections.abc import Sequence
from pathlib import Path

from checkers import Checker, Result
from protocol import Update

__all__ = ["Restart"]


class Restart(Checker):
    """Reboots and service restarts that installed updates are waiting for."""

    name = "restart"
    supplementary = True
    root = Path("/")

    def check(self) -> Result:
        from checkers.restart.check import Check

        return Check(self.root, self.context.deadline).run()

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.restart.hint import hint

        return hint(updates)
