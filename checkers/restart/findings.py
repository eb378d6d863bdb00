"""What waits for a restart or a reboot, and how urgently."""

import os
import re
from collections.abc import Iterable

from checkers import Result
from checkers.restart import processes
from checkers.restart.packages import Package
from protocol.text import some_of

REBOOT, _RESTART = "needs reboot", "needs restart"
# Restarting one of these ends every session, or cuts the other services off.
_ONLY_BY_REBOOT = re.compile(r"(dbus|dbus-broker|gdm3?|sddm|lightdm|xdm|display-manager)\.service")
MANAGER = "systemd (PID 1)"


def add_processes(
    result: Result, name: str, group: list[processes.Process], owner: dict[str, Package]
) -> None:
    paths = sorted({path for process in group for path in process.replaced})
    packages = sorted(
        {owner[path] for path in paths if path in owner}, key=lambda p: (not p.security, p.name)
    )
    files = some_of(dict.fromkeys(os.path.basename(path) for path in paths), 2)
    new = some_of((f"{package.name} {package.version}" for package in packages), 2) or "on disk"
    is_service = any(process.service == name for process in group)
    source = f"{'service, ' if is_service else ''}PID {some_of(str(process.pid) for process in group)}"
    phasing = REBOOT if is_service and _ONLY_BY_REBOOT.fullmatch(name) else _RESTART
    add(result, name, f"old {files}", new, packages, phasing, source)


def add(
    result: Result, name: str, old: str, new: str, packages: Iterable[Package], phasing: str, source: str
) -> None:
    if any(package.security for package in packages):
        result.add(name, old, new, type="security", priority="high", source=source, phasing=phasing)
    else:
        result.add(name, old, new, source=source, phasing=phasing)
