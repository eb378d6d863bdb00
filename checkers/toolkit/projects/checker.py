"""The base of a checker whose projects the search can find."""

from collections.abc import Container
from pathlib import Path
from typing import ClassVar

from checkers.base import Deadline, Result
from checkers.toolkit.hints import HintFromCheck


class ProjectChecker(HintFromCheck):
    """After the check, the agent adds the inventory of each found project that the check left out.

    It does so even where the checker does not apply.
    """

    setting: ClassVar[str]
    """The key in this checker's section that names the projects to check."""

    @staticmethod
    def marker(folder: str, names: Container[str]) -> str | None:
        """What shows that a project is installed in a folder with these entries, as a path from there.

        It is asked for every folder, so look at `names` first. What an OS package owns does not count.
        """
        raise NotImplementedError

    def read_found(self, folder: Path, deadline: Deadline) -> Result:
        """The project's inventory from its files alone. Asks nobody, and runs none of its code."""
        raise NotImplementedError

    def found_to_check(self) -> list[Path]:
        """The found projects that the admin wants checked for updates."""
        return list(self.context.found().projects) if self.context.check_found else []
