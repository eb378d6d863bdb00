"""What `pacman -Syu` would change, what stays behind, and whether it can run at all."""

import re

from checkers import CheckError
from checkers.pacman.config import Config
from checkers.pacman.database import Database, Pending
from checkers.toolkit.base_packages import base_packages, no_base_repository

_OFFICIAL = re.compile(r"(core|extra|multilib)(-testing)?")


class Plan:
    def __init__(self, database: Database, config: Config, system_id: str) -> None:
        self._database, self._config = database, config
        self.installed = database.installed()
        self.source_packages = database.source_packages()
        self._base = base_packages(self.installed, system_id)
        self._offers: dict[str, list[tuple[str, str]]] = {}
        self.pending: list[Pending] = []
        self.errors: list[str] = []
        self.dead: list[str] = []
        self.foreign: list[str] = []
        self.unresolvable: list[str] = []
        """Packages of third parties that an upgrade must leave out."""
        self.stopped_by: str | None = None
        """Why no full upgrade of the distribution's own packages is possible."""

    def run(self) -> None:
        database, repositories = self._database, list(self._config.repositories)
        for name in repositories:
            if cause := database.sync(name):
                self.dead.append(name)
                remedy = f"Repair it, or take [{name}] out of {self._config.file}."
                self.errors.append(f"Repository {name} was skipped: {cause}. {remedy}")
        if self.dead == repositories:
            return
        self._offers = database.offers()
        self.pending = sorted(database.upgrades(self.installed, self._offers))
        own = self._own_repositories()
        if not self.dead:  # else a skipped repository's packages would pass for foreign
            retired = {name for update in self.pending for name in update.removes}
            self.foreign = sorted(self.installed.keys() - self._offers.keys() - retired)
        if not own:
            self.stopped_by = "no repository offers the system itself"
            if not self.dead:
                remedy = f"Enable the distribution's repositories in {self._config.file}."
                self.errors.append(no_base_repository(self._base, repositories, remedy))
        elif needed := [name for name in self.dead if name in own]:
            self.stopped_by = f"{', '.join(needed)} cannot be synced"
        else:
            self._resolve(own)

    def shadowed(self) -> list[Pending]:
        """Other versions of packages that stay as they are, because an earlier repository has them."""
        moving = {name for update in self.pending for name in (update.name, *update.removes)}
        return [
            Pending(name, installed, version, repository, "kept back")
            for name, installed in self.installed.items()
            if name not in moving
            for repository, version in self._offers.get(name, [])[1:]
            if version != installed
        ]

    def _own_repositories(self) -> set[str]:
        """The distribution's, and those before them, whose packages would give way without them."""
        config, names = self._config, list(self._config.repositories)
        with_base = {repository for name in self._base for repository, _ in self._offers.get(name, [])}
        if not with_base:
            return set()
        mirrors = {server for name in with_base for server in config.values(name, "Server")}
        last = max(
            index
            for index, name in enumerate(names)
            if _OFFICIAL.fullmatch(name) or name in with_base or mirrors & {*config.values(name, "Server")}
        )
        return set(names[: last + 1])

    def _resolve(self, own: set[str]) -> None:
        while free := {update.name: update for update in self.pending if not update.phasing}:
            try:
                problem = self._database.unmet_dependencies(self.unresolvable)
            except CheckError as error:
                self.errors.append(str(error))
                return
            if not problem:
                return
            needy = {*re.findall(r"required by (\S+)", problem)}
            optional = [name for name in free if name in needy and free[name].repository not in own]
            if not optional:
                self.stopped_by = problem
                return
            self.unresolvable += optional
            self.pending = [
                update._replace(phasing="kept back") if update.name in optional else update
                for update in self.pending
            ]
