"""The end of a release's security support, and newer releases."""

import os
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone
from pathlib import Path

from pydantic import Field

from checkers.base import Checker, Result
from checkers.distro.support import Support, from_distro_info, from_os_release
from checkers.osrelease import family, read_os_release
from checkers.settings import Settings
from protocol import Priority, Update

__all__ = ["Distro"]

_UNKNOWN = "end of support unknown"
_WARNING = timedelta(days=90)
_ROLLING = {"arch", "gentoo", "void", "kali", "opensuse-tumbleweed", "opensuse-microos", "opensuse-slowroll"}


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
        system = read_os_release(self.root)
        if not system:
            return Result(headline=_UNKNOWN, not_checked=["the release (this host has no /etc/os-release)"])
        title = system.get("PRETTY_NAME") or system.get("NAME") or system.get("ID", "this release")
        if family(system) & _ROLLING:
            return Result(headline=f"{title} is a rolling release")
        today = datetime.now(timezone.utc).date()
        support = from_os_release(system) or from_distro_info(system, self.root, today)
        if not support:
            return Result(headline=_UNKNOWN, not_checked=[f"{title} (no dates are on record for it)"])
        result = Result(headline=support.describe(today))
        if support.newer:
            result.notes.append(f"{support.name} {support.newer} is available")
        if priority := self._priority(support, today):
            result.add(
                support.name,
                support.version,
                support.newer or "a newer release",
                type="distro",
                priority=priority,
                source=support.describe(today),
            )
        return result

    def _priority(self, support: Support, today: date) -> Priority | None:
        if support.last_day and today > support.last_day:
            return "critical"
        if support.last_day and support.last_day - today <= _WARNING:
            return "high"
        return "low" if support.newer and self.settings.newer_release else None

    def hint(self, updates: Sequence[Update]) -> str | None:
        # Elsewhere a release upgrade is a procedure, not a command.
        ubuntu = read_os_release(self.root).get("ID") == "ubuntu"
        if updates and ubuntu and os.path.exists(self.root / "usr/bin/do-release-upgrade"):
            return "sudo do-release-upgrade"
        return None
