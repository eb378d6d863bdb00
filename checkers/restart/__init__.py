"""Updates that are installed but not yet running."""

from pathlib import Path

from checkers import Result
from checkers.toolkit.hints import HintFromCheck

__all__ = ["Restart"]


class Restart(HintFromCheck):
    """Reboots and service restarts that installed updates are waiting for."""

    name = "restart"
    supplementary = True
    root = Path("/")

    def check(self) -> Result:
        from checkers.restart.check import Check

        result, self._hint = Check(self.root, self.context.deadline).run()
        return result
