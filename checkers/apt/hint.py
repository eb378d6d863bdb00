"""The command that installs apt's updates."""

import shlex
from collections.abc import Sequence

from checkers.apt.plan import Plan
from protocol import Update


def hint(updates: Sequence[Update], found: Sequence[Update], plan: Plan) -> str | None:
    possible = {u.name for u in found if not u.phasing or u.name in plan.need_full_upgrade}
    if not (wanted := possible & {update.name for update in updates}):
        return None
    if wanted != possible:  # an upgrade of everything would install what the admin chose to ignore
        return f"sudo apt update && sudo apt install --only-upgrade {shlex.join(sorted(wanted))}"
    return f"sudo apt update && sudo apt {'full-upgrade' if plan.need_full_upgrade else 'upgrade'}"
