"""How long a release gets security updates."""

import csv
import os
import platform
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError
from checkers.distro.sources import enabled_suites
from checkers.toolkit.files import decode
from checkers.toolkit.hints import command
from checkers.toolkit.sysroot import family

Row = dict[str, str]
_WITHOUT_DEBIAN_LTS = ("s390", "mips", "armv5")
BUILT_ON_DEBIAN = {
    "usr/bin/pveversion": "Proxmox VE",
    "etc/proxmox-backup": "Proxmox Backup Server",
    "etc/rpi-issue": "Raspberry Pi OS",
}


class Phase(NamedTuple):
    name: str
    last_day: date


class Support(NamedTuple):
    name: str
    version: str
    phases: list[Phase]
    """Those that this host can get, in order; none while no end is announced."""
    newer: str | None = None
    is_base: bool = False
    """The host runs a derivative, whose own dates may differ."""

    @property
    def last_day(self) -> date | None:
        return max((phase.last_day for phase in self.phases), default=None)

    def describe(self, today: date) -> str:
        release = f"{self.name} {self.version}".strip() + (" (this system's base)" if self.is_base else "")
        ahead = [f"{phase.name} until {phase.last_day}" for phase in self.phases if phase.last_day >= today]
        if ahead:
            return f"{release} has {', then '.join(ahead)}"
        if self.phases:
            return f"{release} has had no security support since {self.last_day}"
        return f"{release} has no announced end of support"


def from_os_release(system: dict[str, str]) -> Support | None:
    if not (end := system.get("SUPPORT_END")):
        return None
    try:
        last_day = date.fromisoformat(end) - timedelta(days=1)  # it names the first day without
    except (ValueError, OverflowError):
        raise CheckError(
            f"SUPPORT_END in /etc/os-release is {end!r}, which is not a date. Write it as YYYY-MM-DD."
        ) from None
    name = system.get("NAME") or system.get("ID") or "Linux"
    return Support(name, system.get("VERSION_ID", ""), [Phase("security support", last_day)])


def from_distro_info(system: dict[str, str], root: Path, today: date) -> Support | None:
    """For Debian, Ubuntu and their derivatives. None for a release that the data does not have."""
    base = next((name for name in ("ubuntu", "debian") if name in family(system)), None)
    if not base:
        return None
    path = root / f"usr/share/distro-info/{base}.csv"
    derived = system.get("ID") != base
    try:
        table = csv.DictReader(decode(path.read_bytes()).splitlines(), restval="")
        if not {"version", "series", "release", "eol"} <= set(table.fieldnames or ()):
            raise ValueError("its columns are missing")
        released = [row for row in table if row["release"] and date.fromisoformat(row["release"]) <= today]
        own = _own_row(released, system, base)
        if not own:
            return None
        phases = _phases(own, base, root)
    except (OSError, ValueError, csv.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        remedy = (
            command("apt-get", "update"),
            command("apt-get", "install", "--reinstall", "distro-info-data"),
        )
        raise CheckError(
            f"Cannot read the support dates in {path}: {cause}. Run: {'; '.join(remedy)}"
        ) from error
    later = released[released.index(own) + 1 :]
    newer = [row["version"] for row in later if "LTS" in row["version"] or "LTS" not in own["version"]]
    is_base = derived or any(os.path.exists(root / mark) for mark in BUILT_ON_DEBIAN)
    return Support(base.title(), own["version"], phases, newer[-1] if newer else None, is_base)


def _own_row(rows: list[Row], system: dict[str, str], base: str) -> Row | None:
    codename = system.get(f"{base.upper()}_CODENAME") or system.get("VERSION_CODENAME")
    if codename or system.get("ID") != base:  # a derivative's number is its own
        return next((row for row in rows if row["series"] == codename), None)
    return next(
        (row for row in rows if row["version"].removesuffix(" LTS") == system.get("VERSION_ID")), None
    )


def _phases(row: Row, base: str, root: Path) -> list[Phase]:
    series, suites = row["series"], enabled_suites(root)
    if base == "ubuntu":
        offers = {
            "standard support": max(row["eol"], row.get("eol-server", "")),
            "ESM": f"{series}-infra-security" in suites and row.get("eol-esm"),
            "legacy ESM": f"{series}-infra-legacy-security" in suites and row.get("eol-legacy"),
        }
    else:
        offers = {
            "security support": row["eol"],
            "LTS": not platform.machine().startswith(_WITHOUT_DEBIAN_LTS) and row.get("eol-lts"),
            "ELTS": bool({f"{series}-lts", f"elts/{series}"} & suites) and row.get("eol-elts"),
        }
    return [Phase(name, date.fromisoformat(day)) for name, day in offers.items() if day]
