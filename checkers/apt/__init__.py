"""The apt checker."""

import shutil
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from checkers.base import Applies, Checker, Result
from checkers.urgency import PackageSettings
from protocol import Update

if TYPE_CHECKING:
    from checkers.apt.check import Check
    from checkers.apt.host import Host

__all__ = ["Apt"]


class AptSettings(PackageSettings):
    refresh: Literal["auto", "always", "never"] = Field(
        default="auto",
        description="When to refresh the agent's own package lists: auto after an hour or a change of "
        "sources; never reads the host's lists instead.",
    )
    phased: Literal["show", "hide"] = Field(
        default="show", description="Whether to list regular updates that phasing still defers on this host."
    )
    security_archives: list[str] = Field(
        default=[],
        description="More archives that count as security, by Suite, Codename or Label. Takes * and ?.",
        examples=[["*-hotfixes"]],
    )


class Apt(Checker):
    """Packages of Debian, Ubuntu and their relatives."""

    name = "apt"
    settings: AptSettings

    def applies(self) -> Applies:
        if not shutil.which("apt-config"):
            if Path("/etc/debian_version").exists():
                return Applies(True, "this is a Debian system")
            return Applies(False, "apt is not installed")
        status = self._host.status
        if status.exists() and status.stat().st_size:
            return Applies(True, f"dpkg lists installed packages in {status}")
        return Applies(False, f"dpkg lists no installed packages in {status}")

    def check(self) -> Result:
        return self._check.run()

    def hint(self, updates: Sequence[Update]) -> str | None:
        return self._check.hint(updates)

    @cached_property
    def _host(self) -> "Host":
        from checkers.apt.host import read_host

        return read_host(self.context.deadline)

    @cached_property
    def _check(self) -> "Check":
        from checkers.apt.check import Check

        return Check(self._host, self.settings, self.context)
