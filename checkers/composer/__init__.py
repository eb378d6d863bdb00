"""Composer: projects, read from disk and compared with their repositories."""

import os
from collections.abc import Container
from pathlib import Path

from pydantic import Field

from checkers import Applies, Checked, Deadline, ProjectChecker, Result, Settings
from checkers.settings import Folders

__all__ = ["Composer"]


class ComposerSettings(Settings):
    projects: Folders = Field(default=[], description="Folders that hold a composer.json. Takes * and ?.")
    advisories: bool = Field(
        default=True, description="Ask each repository for the advisories of the packages installed from it."
    )


class Composer(ProjectChecker):
    """The packages of PHP projects, with security advisories."""

    name = "composer"
    setting = "projects"
    preload = ("checkers.toolkit.http",)
    settings: ComposerSettings

    def applies(self) -> Applies:
        configured = bool(self.settings.projects)
        return Applies(configured, "projects are configured" if configured else "no project is configured")

    def check_with_hint(self) -> Checked:
        from checkers.composer.check import check

        # Without a composer.json, the packages came with an application, and change only with it.
        found = [folder for folder in self.found_to_check() if os.path.lexists(folder / "composer.json")]
        return check(self.settings, self.context, found)

    @staticmethod
    def marker(folder: str, names: Container[str]) -> str | None:
        if "composer.json" not in names and "vendor" not in names:
            return None
        from checkers.composer.inventory import record_in

        return record_in(folder)

    def read_found(self, folder: Path, deadline: Deadline) -> Result:
        from checkers.composer.inventory import read_project

        result = Result()
        read_project(folder).add_inventory(result)
        return result
