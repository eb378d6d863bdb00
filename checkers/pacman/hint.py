"""The command that installs pacman's updates."""

from collections.abc import Sequence

from checkers.toolkit.sysroot import RootSettings
from protocol import Update


def hint(updates: Sequence[Update], found: Sequence[Update], settings: RootSettings) -> str | None:
    wanted = {update.name for update in updates}
    free = [update.name for update in found if update.phasing != "held"]
    if not wanted.intersection(free):
        return None
    left_out = [f"--ignore={name}" for name in free if name not in wanted]
    return settings.command("pacman", "--sysroot", ["-Syu", *left_out])
