"""npm: global packages and projects, read from disk and compared with their registries."""

from collections.abc import Container
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from checkers import Applies, Checked, Deadline, ProjectChecker, Result, Settings
from checkers.settings import Folders
from protocol.text import plural

if TYPE_CHECKING:
    from checkers.npm.inventory.node import Nodes

__all__ = ["Npm"]


class NpmSettings(Settings):
    global_: bool = Field(
        default=True, alias="global", description="Check the global packages of every prefix, nvm's included."
    )
    projects: Folders = Field(
        default=[],
        description="Folders that hold a package.json, checked with their workspaces. Takes * and ?.",
    )
    advisories: bool = Field(
        default=True,
        description="Ask for advisories, which tells each registry the names and versions installed from it.",
    )


class Npm(ProjectChecker):
    """Global npm packages and configured projects, with security advisories."""

    name = "npm"
    setting = "projects"
    preload = ("checkers.toolkit.http",)
    settings: NpmSettings

    def applies(self) -> Applies:
        if self.settings.projects:
            return Applies(True, "projects are configured")
        if not self.settings.global_:
            return Applies(False, "global packages are turned off and no project is configured")
        from checkers.npm.inventory.prefixes import find_prefixes, of_other_managers

        errors: list[str] = []
        if prefixes := find_prefixes(errors):
            return Applies(True, f"global packages in {plural(len(prefixes), 'folder')}")
        if unseen := [*errors, *of_other_managers()]:
            return Applies(True, unseen[0])
        return Applies(False, "no global packages, and no project is configured")

    def check_with_hint(self) -> Checked:
        from checkers.npm.check import check

        return check(self.settings, self.context, self.found_to_check())

    @staticmethod
    def marker(folder: str, names: Container[str]) -> str | None:
        if "package.json" not in names:
            return None
        return next((name for name in ("node_modules", ".pnp.cjs", ".pnp.js") if name in names), None)

    def read_found(self, folder: Path, deadline: Deadline) -> Result:
        from checkers.npm.found import read_found

        return read_found(folder, self._nodes, deadline)

    @cached_property
    def _nodes(self) -> "Nodes":
        from checkers.npm.inventory.node import Nodes

        return Nodes([], self.context.deadline)
