"""Where the host's apt keeps its files, as its own configuration says."""

import os
import shlex
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Deadline, run

HINT_OPTIONS = {
    "APT::Get::AutomaticRemove": "false",
    "APT::Get::AutomaticRemove::Kernels": "false",
    "APT::Get::Fix-Broken": "false",
    "APT::Get::ReInstall": "false",
    "APT::Get::Download-Only": "false",
    "APT::Get::Upgrade-Allow-New": "true",
    "APT::Ignore-Hold": "false",
}
"""apt's defaults, without which an upgrade does more or less than the hint says."""

_ASKED = {
    **{scope + key: f"{scope}{key}/b" for key in HINT_OPTIONS for scope in ("", "Binary::apt::")},
    "root": "Dir/d",
    "lists": "Dir::State::lists/d",
    "status": "Dir::State::status/f",
    "archives": "Dir::Cache::archives/d",
    "marks": "Dir::State::extended_states/f",
    "sourcelist": "Dir::Etc::sourcelist/f",
    "sourceparts": "Dir::Etc::sourceparts/d",
    "preferences": "Dir::Etc::preferences/f",
    "preferencesparts": "Dir::Etc::preferencesparts/d",
    "main": "Dir::Etc::main/f",
    "parts": "Dir::Etc::parts/d",
    "trusted": "Dir::Etc::trusted/f",
    "trustedparts": "Dir::Etc::trustedparts/d",
    "architecture": "APT::Architecture",
    "ischroot": "Dir::Bin::ischroot",
    "check_valid_until": "Acquire::Check-Valid-Until/b",
}


class Host(NamedTuple):
    root: Path
    lists: Path
    status: Path
    archives: Path
    """Where it keeps the packages that it has downloaded."""
    marks: Path
    """Which packages were installed automatically."""
    architecture: str
    sources: list[Path]
    preferences: list[Path]
    settings: list[Path]
    other_config: list[Path]
    has_own_ischroot: bool
    checks_expiry: bool
    hint_options: list[str]
    """Arguments that undo where the host departs from `HINT_OPTIONS`."""

    def has_dpkg_journal(self) -> bool:
        """dpkg keeps one while it works, and leaves it behind when it is interrupted."""
        return any(self.status.with_name("updates").glob("[0-9]*"))

    def unreadable(self) -> list[Path]:
        """apt only warns of these and goes on without them, which changes its answer."""
        return [
            path for path in self.sources + self.preferences + self.settings if not os.access(path, os.R_OK)
        ]


def read_host(deadline: Deadline) -> Host:
    output = run(["apt-config", "shell", *(word for pair in _ASKED.items() for word in pair)], deadline)
    if output.code:
        raise CheckError(
            f"apt cannot read its configuration: {output.complaint.rstrip('.')}. Correct that file."
        )
    values = dict(word.split("=", 1) for word in shlex.split(output.stdout))

    def files(single: str, parts: str, suffixes: tuple[str, ...] | None = None) -> list[Path]:
        return _config_files(values.get(single), values.get(parts), suffixes)

    status = Path(values["status"])
    return Host(
        root=Path(values["root"]),
        lists=Path(values["lists"]),
        status=status,
        archives=Path(values["archives"]),
        marks=Path(values["marks"]),
        architecture=values["architecture"],
        sources=files("sourcelist", "sourceparts", (".list", ".sources")),
        preferences=files("preferences", "preferencesparts", ("", ".pref")),
        settings=files("main", "parts", ("", ".conf")),
        other_config=[
            *files("trusted", "trustedparts"),
            *_config_files(os.environ.get("APT_CONFIG"), None, None),
            status.with_name("arch"),
        ],
        has_own_ischroot="ischroot" in values,
        checks_expiry=values.get("check_valid_until") != "false",
        hint_options=[
            f"-o{key}={usual}"
            for key, usual in HINT_OPTIONS.items()
            if values.get(f"Binary::apt::{key}", values.get(key, usual)) != usual
        ],
    )


def _config_files(single: str | None, parts: str | None, suffixes: tuple[str, ...] | None) -> list[Path]:
    found = [Path(single)] if single and os.path.isfile(single) else []
    if parts and os.path.isdir(parts):
        try:
            inside = sorted(Path(parts).iterdir())
        except PermissionError:
            return [*found, Path(parts)]
        found += [
            path for path in inside if os.path.isfile(path) and (not suffixes or path.suffix in suffixes)
        ]
    return found
