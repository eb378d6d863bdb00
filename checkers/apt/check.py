"""One check: bring the lists up to date, ask apt, and turn its answer into updates."""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from checkers.apt import host_lists, lists
from checkers.apt.archives import Archive
from checkers.apt.commands import Commands, private_options
from checkers.apt.dpkg import Installed, read_database
from checkers.apt.host import Host, stamp
from checkers.apt.plan import Plan, make_plan
from checkers.apt.versions import Offers, Package, Versions, read_versions
from checkers.base import CheckError, Context, Result
from protocol import Priority, Update
from protocol.text import some_of

if TYPE_CHECKING:
    from checkers.apt import AptSettings

# Where Ubuntu's Pro client keeps the ESM lists of a host that is not attached, out of apt's sight.
_ESM_ROOT = "var/lib/ubuntu-advantage/apt-esm"


class Check:
    def __init__(self, host: Host, settings: "AptSettings", context: Context) -> None:
        self._host = host
        self._settings = settings
        self._deadline = context.deadline
        self._folder = context.cache_dir()
        self._result = Result()
        self._plan = Plan()

    def run(self) -> Result:
        try:
            self._fill()
        except CheckError as error:
            self._result.errors.append(str(error))
        return self._result

    def hint(self, updates: Sequence[Update]) -> str | None:
        wanted, possible = self._installable(updates), self._installable(self._result.updates)
        if not wanted:
            return None
        if wanted != possible:  # an upgrade of everything would install what the admin chose to ignore
            return f"sudo apt update && sudo apt install --only-upgrade {shlex.join(sorted(wanted))}"
        return f"sudo apt update && sudo apt {'full-upgrade' if self._plan.need_full_upgrade else 'upgrade'}"

    def _installable(self, updates: Iterable[Update]) -> set[str]:
        return {u.name for u in updates if not u.phasing or u.name in self._plan.need_full_upgrade}

    def _fill(self) -> None:
        host, result = self._host, self._result
        result.errors += [f"Cannot read {path}. Run the agent as root." for path in host.unreadable()]
        if not host.sources:
            raise CheckError("apt has no sources, so it can see no update. Restore /etc/apt/sources.list.d.")
        own_lists = self._settings.refresh != "never"
        commands = self._commands(self._folder, self._folder / "lists" if own_lists else host.lists)
        if own_lists:
            lists.refresh(host, commands, result, always=self._settings.refresh == "always")
        else:
            host_lists.judge(host, commands, result)
        installed, fault = read_database(host, self._deadline.part(0.6))
        if fault:
            result.errors.append(fault)
        versions = self._read(commands, installed)
        if not versions.archives:
            raise CheckError(
                "apt has no package lists, so it can see no update. "
                "Check that a source is enabled, and run `sudo apt update`."
            )
        pending = [package for package in versions.packages if package.pending and package.name in installed]
        if not versions.simple:
            try:
                self._plan = make_plan(
                    commands, {p.name: p.candidate for p in pending if not installed[p.name].held}
                )
            except CheckError as error:
                result.errors.append(str(error))
        self._list(pending, installed)
        self._note_blind_spots(versions, pending)
        self._note_esm(installed, versions)

    def _commands(self, folder: Path, lists_folder: Path) -> Commands:
        return Commands(folder, private_options(self._host, folder, lists_folder), self._deadline)

    def _read(self, commands: Commands, installed: dict[str, Installed]) -> Versions:
        # apt would keep its binary cache through a change of the same size within the same second.
        inputs = stamp([self._host.status, *lists.list_files(Path(commands.options["Dir::State::lists"]))])
        record = commands.folder / "cached-for"
        if not record.exists() or record.read_bytes() != inputs.encode():
            for cache in commands.folder.glob("*.bin*"):
                cache.unlink()
            record.write_text(inputs)
        return read_versions(commands, installed)

    def _list(self, pending: list[Package], installed: dict[str, Installed]) -> None:
        hidden = 0
        for package in pending:
            fix = self._fix(package)
            deferred = package.name in self._plan.deferred
            if deferred and not fix and self._settings.phased == "hide":
                hidden += 1
                continue
            priority: Priority = "low" if deferred else "normal"
            if fix:
                priority = self._settings.security_priority([package.name.partition(":")[0]])
            archive = fix or next(iter(package.offers[package.candidate]), None)
            self._result.add(
                package.name,
                package.installed,
                package.candidate,
                type="security" if fix else "regular",
                priority=priority,
                source=archive.title if archive else None,
                phasing=self._obstacle(package.name, installed[package.name]),
            )
        if hidden:
            self._result.notes.append(f"{hidden} deferred by phasing and hidden")

    def _obstacle(self, name: str, installed: Installed) -> str | None:
        if installed.held:
            return "held"
        if name in self._plan.deferred:
            return f"deferred {self._plan.deferred[name]}%"
        return "kept back" if name in self._plan.kept_back else None

    def _fix(self, package: Package) -> Archive | None:
        """A security archive with a version above the installed one, up to and with the candidate."""
        beyond = package.above(package.candidate)
        return self._security(
            {v: held for v, held in package.above(package.installed).items() if v not in beyond}
        )

    def _security(self, offers: Offers) -> Archive | None:
        archives = (archive for holding in offers.values() for archive in holding)
        return next((a for a in archives if a.is_security(self._settings.security_archives)), None)

    def _note_blind_spots(self, versions: Versions, pending: list[Package]) -> None:
        result = self._result
        pinned = [
            package.name
            for package in versions.packages
            if self._security(package.above(package.candidate if package.pending else package.installed))
        ]
        if pinned:
            result.notes.append(f"a pin blocks a security fix for {len(pinned)}: {some_of(sorted(pinned))}")
        marking = {a.publisher for a in versions.archives if a.is_security(self._settings.security_archives)}
        unmarked = Counter(
            archives[0].publisher
            for package in pending
            if (archives := package.offers[package.candidate])
            and not self._fix(package)
            and marking.isdisjoint(archive.publisher for archive in archives)
        )
        if not marking:
            result.notes.append("security unknown: no source is a security archive")
        elif unmarked:
            result.notes.append(f"security unknown for {unmarked.total()} from {some_of(sorted(unmarked))}")
        if not result.errors:  # with a list missing, all of its packages would look orphaned
            orphans = sorted(
                package.name for package in versions.packages if not any(package.offers.values())
            )
            result.not_checked += [f"{name} (no update source)" for name in orphans]

    def _note_esm(self, installed: dict[str, Installed], seen: Versions) -> None:
        root = self._host.root / _ESM_ROOT
        if not lists.list_files(root / "var/lib/apt/lists"):
            return
        (folder := self._folder / "esm").mkdir(exist_ok=True)
        commands = self._commands(folder, root / "var/lib/apt/lists")
        sources = {
            "Dir::Etc::sourcelist": str(root / "etc/apt/sources.list"),
            "Dir::Etc::sourceparts": str(root / "etc/apt/sources.list.d"),
            "APT::Default-Release": "",
        }
        esm = self._read(replace(commands, options={**commands.options, **sources}), installed)
        known = {(package.name, version) for package in seen.packages for version in package.offers}
        names = sorted(
            package.name
            for package in esm.packages
            if self._security(
                {v: a for v, a in package.above(package.installed).items() if (package.name, v) not in known}
            )
        )
        if names:
            self._result.notes.append(f"a security fix needs Ubuntu Pro for {len(names)}: {some_of(names)}")
