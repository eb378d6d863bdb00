"""One check: sync a private database, and compare it with what is installed."""

import os
import shutil
from functools import partial

from checkers import CheckError, Context, Result
from checkers.pacman.config import read_config
from checkers.pacman.database import Database
from checkers.pacman.findings import add_updates
from checkers.pacman.hint import hint
from checkers.pacman.inventory import inventory
from checkers.pacman.plan import Plan
from checkers.toolkit.exposure import add_exposure
from checkers.toolkit.exposure.packages import pacman_files
from checkers.toolkit.hints import Checked
from checkers.toolkit.sysroot import RootSettings, read_os_release, unusable


def check(settings: RootSettings, context: Context) -> Checked:
    if not shutil.which("pacman"):
        raise CheckError(
            "pacman is not installed. Install it, or leave pacman out of `checkers` in the config."
        )
    if not os.path.exists(file := settings.root / "etc/pacman.conf"):
        raise CheckError(f"There is no {file}. Set root to the top folder of a system that uses pacman.")
    try:
        config = read_config(settings.root)
        if not config.repositories:
            raise CheckError(f"No repository is enabled in {file}. Enable or add one.")
        database = Database(config, context)
        plan = Plan(database, config, read_os_release(settings.root).get("ID", ""))
        plan.run()
    except OSError as error:
        raise unusable(error) from error
    result = Result(errors=plan.errors)
    result.not_checked = [f"{name} (in no repository)" for name in plan.foreign]
    if len(plan.dead) < len(config.repositories):
        add_updates(result, plan, database, settings, context.deadline)
    result.add_inventory("pacman", inventory(plan))
    old = {update.name: (update.name, *update.removes) for update in plan.pending}
    files = partial(pacman_files, old, plan.installed, config.database)
    add_exposure(result, files, settings.root, context.deadline)
    return result, lambda updates: hint(updates, plan, settings.root)
