"""The end of a release's security support, and newer releases."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import Field

from checkers import Checker, Result, Settings
from protocol import Update

__all__ = ["Distro"]


class DistroSettings(Settings):
    newer_release: bool = Field(
        default=False,
        description="List a newer release as an update of low priority while this one is still supported.",
    )


class Distro(Checker):
    """The end of the operating system's security support, and newer releases of it."""

    name = "distro"
    supplementary = True
    settings: DistroSettings
    root = Path("/")

    def check(self) -> Result:
        from checkers.distro.check import check

        return check(self.root, self.settings.newer_release)

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.distro.hint import hint

        return hint(self.root) if updates else None
