"""The apt checker."""

import shutil
from functools import cached_property
from pathlib import Path
from typing import Literal

from pydantic import Field

from checkers import Applies, Checked, HintFromCheck
from checkers.apt.native.host import Host, read_host
from checkers.toolkit.urgency import PackageSettings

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


class Apt(HintFromCheck):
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

    def check_with_hint(self) -> Checked:
        from checkers.apt.check import check

        return check(self.settings, self.context, self._host)

    @cached_property
    def _host(self) -> Host:
        return read_host(self.context.deadline)
