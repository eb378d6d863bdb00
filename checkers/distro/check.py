"""One check: which release this is, and how near its end."""

import platform
from datetime import date, datetime, timedelta, timezone
from pathlib import Path

from checkers import Result
from checkers.distro.support import Support, from_distro_info, from_os_release
from checkers.toolkit.sysroot import family, read_os_release
from protocol import Priority

_UNKNOWN = "end of support unknown"
_WARNING = timedelta(days=90)
_IN_EVERY_LTS = ("x86_64", "aarch64", "armv7")
_ROLLING = {"arch", "gentoo", "void", "kali", "opensuse-tumbleweed", "opensuse-microos", "opensuse-slowroll"}


def check(root: Path, newer_release: bool) -> Result:
    system = read_os_release(root)
    if not system:
        return Result(headline=_UNKNOWN, not_checked=["the release (this host has no /etc/os-release)"])
    title = system.get("PRETTY_NAME") or system.get("NAME") or system.get("ID", "this release")
    if family(system) & _ROLLING:
        return Result(headline=f"{title} is a rolling release")
    today = datetime.now(timezone.utc).date()
    support = from_os_release(system) or from_distro_info(system, root, today)
    if not support:
        return Result(headline=_UNKNOWN, not_checked=[f"{title} (no dates are on record for it)"])
    result = Result(headline=support.describe(today))
    if doubt := _doubt(support, today):
        result.not_checked.append(doubt)
    if support.newer:
        result.notes.append(f"{support.name} {support.newer} is available")
    if priority := _priority(support, today, newer_release):
        result.add(
            support.name,
            support.version,
            support.newer or "a newer release",
            type="distro",
            priority=priority,
            source=support.describe(today),
        )
    return result


def _doubt(support: Support, today: date) -> str | None:
    """What the dates on record leave open."""
    if not support.phases:
        return "the end of support (distro-info-data has no date for it, so keep that package current)"
    phase = next((phase.name for phase in support.phases if phase.last_day >= today), None)
    if phase in ("LTS", "ELTS") and not platform.machine().startswith(_IN_EVERY_LTS):
        return f"{platform.machine()} (a release's {phase} covers only some architectures)"
    if phase and support.is_base:
        return "this system's own end of support (it can be earlier than its base's)"
    return None


def _priority(support: Support, today: date, newer_release: bool) -> Priority | None:
    if support.last_day and today > support.last_day:
        return "critical"
    if support.last_day and support.last_day - today <= _WARNING:
        return "high"
    return "low" if support.newer and newer_release else None
