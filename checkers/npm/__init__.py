"""npm: global packages and projects, read from disk and compared with their registries."""

from pathlib import PurePath
from typing import Annotated

from pydantic import AfterValidator, Field

from checkers import Applies, Checked, HintFromCheck, Settings
from protocol.text import plural

__all__ = ["Npm"]


def _absolute(pattern: str) -> str:
    if not (PurePath(pattern).is_absolute() or pattern.startswith("~")):
        raise ValueError("must be an absolute path, such as /srv/*/app")
    return pattern


class NpmSettings(Settings):
    global_: bool = Field(
        default=True, alias="global", description="Check the global packages of every prefix, nvm's included."
    )
    projects: list[Annotated[str, AfterValidator(_absolute)]] = Field(
        default=[],
        description="Folders that hold a package.json, checked with their workspaces. Takes * and ?.",
    )
    advisories: bool = Field(
        default=True,
        description="Ask for advisories, which tells each registry the names and versions installed from it.",
    )


class Npm(HintFromCheck):
    """Global npm packages and configured projects, with security advisories."""

    name = "npm"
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

        return check(self.settings, self.context)
