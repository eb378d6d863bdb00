"""npm: global packages and projects, read from disk and compared with their registries."""

from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import Annotated

from pydantic import AfterValidator, Field

from checkers.base import Applies, Checker, Result
from checkers.settings import Settings
from protocol import Update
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


class Npm(Checker):
    """Global npm packages and configured projects, with security advisories."""

    name = "npm"
    _uses_http = True
    settings: NpmSettings
    _hint: Callable[[Sequence[Update]], str | None] | None = None

    def applies(self) -> Applies:
        if self.settings.projects:
            return Applies(True, "projects are configured")
        if not self.settings.global_:
            return Applies(False, "global packages are turned off and no project is configured")
        from checkers.npm.prefixes import find_prefixes

        errors: list[str] = []
        if prefixes := find_prefixes(errors):
            return Applies(True, f"global packages in {plural(len(prefixes), 'folder')}")
        return Applies(
            bool(errors), errors[0] if errors else "no global packages, and no project is configured"
        )

    def check(self) -> Result:
        from checkers.npm.check import Check

        check = Check(self.context.deadline)
        self._hint = check.hints.command
        return check.run(self.settings.global_, self.settings.projects, self.settings.advisories)

    def hint(self, updates: Sequence[Update]) -> str | None:
        return self._hint(updates) if self._hint else None
