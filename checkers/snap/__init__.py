"""Pending refreshes of snaps."""

from collections.abc import Sequence
from pathlib import Path

from checkers import Applies, Checker, Result
from protocol import Update

__all__ = ["Snap"]


class Snap(Checker):
    """Snaps that have a newer revision in the channel that they track."""

    name = "snap"
    root = Path("/")

    def applies(self) -> Applies:
        """Not by the socket: connecting to it starts snapd, which rests on a host without snaps."""
        if any(self.root.glob("var/lib/snapd/snaps/*.snap")):
            return Applies(True, "snaps are installed")
        return Applies(False, "no snap is installed")

    def check(self) -> Result:
        from checkers.snap.check import check

        return check(self.root / "run/snapd.socket", self.context.deadline)

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.snap.hint import hint

        return hint(updates)
