"""The commands that refresh snaps. Naming a snap overrides its hold, so a held one is only shown."""

from collections.abc import Sequence

from checkers.snap.check import HELD, RUNNING
from checkers.toolkit.hints import Script, command
from protocol import Update


def hint(updates: Sequence[Update]) -> str | None:
    script = Script()
    for update in updates:
        refresh = command("snap", "refresh", update.name)
        if update.phasing == RUNNING:
            script.leave("Close its apps, then run:", refresh)
        elif update.phasing and update.phasing.startswith(HELD):
            script.leave("Not run, as it would override a hold:", refresh)
        else:
            script.run(refresh)  # one each, since snapd refuses them all if one of them is busy
    return script.text()
