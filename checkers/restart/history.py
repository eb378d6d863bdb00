"""Which version of a package still runs, from the logs of dpkg and dnf."""

import gzip
import re
import zlib
from collections import defaultdict
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from checkers.restart.processes import OldFile


class _Log(NamedTuple):
    files: str
    line: str
    time_format: str
    window: tuple[int, int]
    """When an upgrade can have replaced its files, in seconds from the time on its line."""


_LOGS = (
    _Log("dpkg.log*", r"^(\S+ \S+) upgrade ([^\s:]+)\S* (\S+) ", "%Y-%m-%d %H:%M:%S", (0, 3600)),
    _Log(
        "dnf.rpm.log*",
        r"^(\S+) \w+ (?:Upgraded|Downgraded|Reinstalled): (\S+)-([^\s-]+-[^\s-]+)\.\w+$",
        "%Y-%m-%dT%H:%M:%S%z",
        (-3600, 1),
    ),
)


class _Upgrade(NamedTuple):
    time: float
    old_version: str
    window: tuple[int, int]


class History:
    def __init__(self, root: Path) -> None:
        self._lines: dict[str, list[tuple[_Log, str, str]]] = defaultdict(list)
        for log in _LOGS:
            for file in (root / "var/log").glob(log.files):
                for time, name, version in re.findall(log.line, _text(file), re.M):
                    self._lines[name].append((log, time, version))

    def running_version(self, package: str, file: OldFile) -> str | None:
        """The one that was taken away by the upgrade which replaced this file."""
        upgrades = self._upgrades(package)
        if replaced := file.replaced:
            near = [each for each in upgrades if each.window[0] <= replaced - each.time < each.window[1]]
            if near:
                return min(near, key=lambda each: abs(each.time - replaced)).old_version
        later = [each for each in upgrades if file.loaded and each.time >= file.loaded]
        return min(later, key=lambda each: each.time).old_version if later else None

    def _upgrades(self, package: str) -> list[_Upgrade]:
        upgrades = []
        for log, time, version in self._lines[package]:
            with suppress(ValueError):
                logged = datetime.strptime(time, log.time_format).astimezone()  # dpkg writes local time
                upgrades.append(_Upgrade(logged.timestamp(), version, log.window))
        return upgrades


def _text(log: Path) -> str:
    try:
        data = log.read_bytes()
        return (gzip.decompress(data) if log.suffix == ".gz" else data).decode(errors="replace")
    except (OSError, EOFError, zlib.error):
        return ""
