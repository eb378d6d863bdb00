"""Updates that are installed but not yet running."""

from pathlib import Path

from checkers import Checked, HintFromCheck

__all__ = ["Restart"]


class Restart(HintFromCheck):
    """Reboots and service restarts that installed updates are waiting for."""

    name = "restart"
    supplementary = True
    root = Path("/")

    def check_with_hint(self) -> Checked:
        from checkers.restart.check import Check

        return Check(self.root, self.context.deadline).run()
