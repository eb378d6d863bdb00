"""One check: sync a private database, and compare it with what is installed."""

import os
import shutil

from checkers import CheckError, Context, Deadline, Result
from checkers.pacman.config import read_config
from checkers.pacman.database import Database
from checkers.pacman.findings import add_updates, severities
from checkers.pacman.hint import hint
from checkers.toolkit.hints import Checked
from checkers.toolkit.sysroot import RootSettings, unusable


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
        result = _compare(Database(config, context), list(config.repositories), settings, context.deadline)
    except OSError as error:
        raise unusable(error) from error
    return result, lambda updates: hint(updates, result.updates, settings)


def _compare(
    database: Database, repositories: list[str], settings: RootSettings, deadline: Deadline
) -> Result:
    result, installed = Result(), database.installed()
    for repository in repositories:
        if cause := database.sync(repository):
            result.errors.append(f"Repository {repository} was skipped: {cause}. Repair or disable it.")
    if len(result.errors) == len(repositories):
        return result
    repository_of = database.repository_of()
    replacements = database.replacements(installed)
    retired = {update.replaces for update in replacements}
    pending = sorted([*(u for u in database.upgrades() if u.name not in retired), *replacements])
    if not result.errors:  # else a skipped repository's packages would pass for foreign
        foreign = installed.keys() - repository_of.keys() - retired
        result.not_checked += [f"{name} (in no repository)" for name in sorted(foreign)]
    add_updates(result, pending, repository_of, severities(database, pending, result, deadline), settings)
    return result
