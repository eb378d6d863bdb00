"""The commands that put installed updates to work."""

import shlex
from collections.abc import Sequence

from checkers.restart.findings import MANAGER, REBOOT
from protocol import Update


def hint(updates: Sequence[Update]) -> str | None:
    if any(update.phasing == REBOOT for update in updates):
        return "sudo reboot"
    # Any process can name itself x.service, so only the source tells a real one.
    services = [update.name for update in updates if (update.source or "").startswith("service")]
    steps = ["sudo systemctl daemon-reexec"] if any(update.name == MANAGER for update in updates) else []
    if services:
        steps.append(shlex.join(["sudo", "systemctl", "restart", "--", *services]))
    return " && ".join(steps) or None
