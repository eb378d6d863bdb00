"""The command that installs dnf's updates."""

import shutil
from collections.abc import Sequence

from checkers.toolkit.rpm.findings import Pending
from checkers.toolkit.sysroot import RootSettings
from protocol import Update


def hint(updates: Sequence[Update], listed: dict[str, Pending], settings: RootSettings) -> str | None:
    wanted = {update.name for update in updates}
    free = {label: update for label, update in listed.items() if not update.phasing}
    if not wanted & free.keys():
        return None
    left_out = [f"--exclude={label}" for label in free if label not in wanted]
    tool = "dnf" if shutil.which("dnf") else "dnf5"
    return settings.command(tool, "--installroot", ["upgrade", "--refresh", *left_out])
