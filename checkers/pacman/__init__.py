"""Pending updates on Arch Linux and its relatives."""

import os
import re
import shutil
from collections.abc import Sequence

from checkers.base import Applies, Checker, CheckError, Result
from checkers.osrelease import family, read_os_release
from checkers.pacman.config import read_config
from checkers.pacman.database import Database, Pending
from checkers.process import run
from checkers.sysroot import HOST, RootSettings, unusable
from protocol import Update
from protocol.text import redact

__all__ = ["Pacman"]


class Pacman(Checker):
    """Pending updates from pacman, with advisories from arch-audit where that is installed."""

    name = "pacman"
    settings: RootSettings
    _pending: Sequence[Pending] = ()

    def applies(self) -> Applies:
        if self.settings.root != HOST:
            return Applies(True, f"root is set to {self.settings.root}")
        ids = family(read_os_release())
        # Some derivatives name no parent, but they do have pacman installed by pacman.
        if ids & {"arch", "archarm"} or any(HOST.glob("var/lib/pacman/local/pacman-[0-9]*")):
            return Applies(True, "this host's packages are managed by pacman")
        return Applies(False, "this host's packages are not managed by pacman")

    def check(self) -> Result:
        if not shutil.which("pacman"):
            raise CheckError(
                "pacman is not installed. Install it, or leave pacman out of `checkers` in the config."
            )
        if not os.path.exists(file := self.settings.root / "etc/pacman.conf"):
            raise CheckError(f"There is no {file}. Set root to the top folder of a system that uses pacman.")
        try:
            config = read_config(self.settings.root)
            if not config.repositories:
                raise CheckError(f"No repository is enabled in {file}. Enable or add one.")
            return self._survey(Database(config, self.context), list(config.repositories))
        except OSError as error:
            raise unusable(error) from error

    def hint(self, updates: Sequence[Update]) -> str | None:
        wanted = {update.name for update in updates}
        free = [update.name for update in self._pending if not update.held]
        if not wanted.intersection(free):
            return None
        left_out = [f"--ignore={name}" for name in free if name not in wanted]
        return self.settings.command("pacman", "--sysroot", ["-Syu", *left_out])

    def _survey(self, database: Database, repositories: list[str]) -> Result:
        result, installed = Result(), database.installed()
        for repository in repositories:
            if cause := database.sync(repository):
                result.errors.append(f"Repository {repository} was skipped: {cause}. Repair or disable it.")
        if len(result.errors) == len(repositories):
            return result
        repository_of = database.repository_of()
        replacements = database.replacements(installed)
        retired = {update.replaces for update in replacements}
        self._pending = sorted([*(u for u in database.upgrades() if u.name not in retired), *replacements])
        if not result.errors:  # else a skipped repository's packages would pass for foreign
            foreign = installed.keys() - repository_of.keys() - retired
            result.not_checked += [f"{name} (in no repository)" for name in sorted(foreign)]
        severities = self._severities(database, result)
        for update in self._pending:
            severity = severities.get(update.name)
            urgent = "critical" if severity == "critical" else self.settings.security_priority([update.name])
            result.add(
                update.name,
                update.installed,
                update.offered,
                type="security" if severity else "regular",
                priority=urgent if severity else "normal",
                source=repository_of.get(update.name),
                phasing="held" if update.held else update.replaces and f"replaces {update.replaces}",
            )
        return result

    def _severities(self, database: Database, result: Result) -> dict[str, str]:
        """Of each package whose advisory has a fix. pacman's repositories carry no advisories."""
        if not shutil.which("arch-audit"):
            result.notes.append("security unknown (install arch-audit)")
            return {}
        if not self._pending:
            return {}
        command = [
            "arch-audit",
            "--upgradable",
            f"--dbpath={database.path}",
            "--color=never",
            "--format=%n %s",
        ]
        try:
            done = run(command, self.context.deadline.part(0.9))
            if done.code != 0:
                raise CheckError(
                    f"arch-audit failed: {redact(done.complaint)}. See whether it works by hand."
                )
        except CheckError as error:
            result.errors.append(str(error))
            result.notes.append("security unknown")
            return {}
        rows = re.findall(r"^(\S+) (\w+)", done.stdout, re.M)
        return {
            name: severity.lower() for name, severity in sorted(rows, key=lambda row: row[1] == "Critical")
        }
