"""The commands that install zypper's updates."""

import shutil
from collections.abc import Sequence

from checkers.toolkit.rpm.findings import Pending
from checkers.toolkit.sysroot import HOST, RootSettings
from protocol import Update


def hint(
    updates: Sequence[Update], listed: dict[str, Pending], settings: RootSettings, rolling: bool
) -> str | None:
    free = {label: update for label, update in listed.items() if not update.phasing}
    wanted = [free[update.name] for update in updates if update.name in free]
    # Only install brings in a successor or a patch by name.
    new = [update.name for update in wanted if update.replaces]
    patches = [update.name for update in updates if update.name.startswith("patch:")]
    if not wanted and not patches:
        return None
    if rolling:
        if settings.root == HOST and shutil.which("transactional-update"):
            return "sudo transactional-update dup"
        steps = [["dist-upgrade"]]
    elif len(wanted) == len(free):
        steps = [["update"], *([["install", *patches]] if patches else [])]
    else:
        upgrades = [update.name for update in wanted if not update.replaces]
        steps = [step for step in (["update", *upgrades], ["install", *new, *patches]) if step[1:]]
    return " && ".join(settings.command("zypper", "--root", step) for step in [["refresh"], *steps])
