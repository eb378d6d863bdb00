"""Python: virtual environments, read from disk and compared with their indexes."""

import os
from collections.abc import Container
from pathlib import Path

from pydantic import Field

from checkers import Applies, Checked, Deadline, ProjectChecker, Result, Settings
from checkers.settings import Folders

__all__ = ["Python"]


class PythonSettings(Settings):
    environments: Folders = Field(
        default=[],
        description="Virtual environments, those of pipx and uv tools included, or folders that hold "
        "one named .venv, venv or env. Takes * and ?.",
    )
    advisories: bool = Field(
        default=True, description="Ask the index for advisories, which tells it the installed versions."
    )


class Python(ProjectChecker):
    """The packages of Python's virtual environments, with security advisories."""

    name = "python"
    setting = "environments"
    preload = ("checkers.toolkit.http",)
    settings: PythonSettings

    def applies(self) -> Applies:
        configured = bool(self.settings.environments)
        return Applies(
            configured, "environments are configured" if configured else "no environment is configured"
        )

    def check_with_hint(self) -> Checked:
        from checkers.python.check import check

        found = [folder for folder in self.found_to_check() if os.path.lexists(folder / "pyvenv.cfg")]
        return check(self.settings, self.context, found)

    @staticmethod
    def marker(folder: str, names: Container[str]) -> str | None:
        return "pyvenv.cfg" if "pyvenv.cfg" in names else "conda-meta" if "conda-meta" in names else None

    def read_found(self, folder: Path, deadline: Deadline) -> Result:
        if not os.path.lexists(folder / "pyvenv.cfg"):
            return Result(not_inventoried=[f"{folder} (a conda environment)"])
        from checkers.python.inventory import read_environment

        result = Result()
        read_environment(folder, deadline, result).add_inventory(result)
        return result
