"""One check: bring the lists up to date, ask apt, and turn its answer into updates."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from checkers import CheckError, Context, Result
from checkers.apt import AptSettings
from checkers.apt.automatic import add_automatic
from checkers.apt.findings import Findings
from checkers.apt.hint import PROXMOX, Situation, hint
from checkers.apt.inventory.dpkg import Installed, read_database
from checkers.apt.inventory.provenance import Provenance
from checkers.apt.native.commands import Commands, apt_command, private_options
from checkers.apt.native.host import Host
from checkers.apt.native.plan import Broken, Simulator, make_plan
from checkers.apt.native.versions import Versions, narrowed, read_versions
from checkers.apt.sources import host_lists, lists
from checkers.apt.sources.archives import Archive
from checkers.apt.sources.release_files import ReleaseFiles
from checkers.apt.sources.system import System
from checkers.toolkit.exposure import add_exposure
from checkers.toolkit.exposure.packages import dpkg_files
from checkers.toolkit.hints import Checked
from checkers.toolkit.sysroot import read_os_release, system_of
from protocol.text import some_of

# Where Ubuntu's Pro client keeps the ESM lists of a host that is not attached, out of apt's sight.
_ESM_ROOT = "var/lib/ubuntu-advantage/apt-esm"


def check(settings: AptSettings, context: Context, host: Host) -> Checked:
    one = _Check(host, settings, context)
    try:
        one.fill()
    except CheckError as error:
        one.result.errors.append(str(error))
    files = partial(dpkg_files, one.result.updates, host.status, host.architecture)
    add_exposure(one.result, files, host.root, context.deadline)
    return one.result, lambda updates: hint(updates, one.situation) if one.situation else None


class _Check:
    def __init__(self, host: Host, settings: AptSettings, context: Context) -> None:
        self._host = host
        self._settings = settings
        self._deadline = context.deadline
        self._wants_inventory = context.inventory
        self._folder = context.cache_dir()
        self.result = Result()
        self._findings = Findings(settings, self.result)
        self.situation: Situation | None = None

    def fill(self) -> None:
        host, result = self._host, self.result
        result.errors += [f"Cannot read {path}. Run the agent as root." for path in host.unreadable()]
        if not host.sources:
            raise CheckError("apt has no sources, so it can see no update. Restore /etc/apt/sources.list.d.")
        own_lists = self._settings.refresh != "never"
        commands = self._commands(self._folder, self._folder / "lists" if own_lists else host.lists)
        if own_lists:
            lists.refresh(host, commands, result, always=self._settings.refresh == "always")
        else:
            host_lists.judge(host, commands, result)
        source_failed = bool(result.errors)
        installed, fault = read_database(host, self._deadline.part(0.6))
        if fault:
            result.errors.append(fault)
        versions = read_versions(commands, host.status, installed)
        if not versions.archives:
            raise CheckError(
                "apt has no package lists, so it can see no update. "
                f"Check that a source is enabled, and run `{apt_command('update')}`."
            )
        os_release = read_os_release(host.root)
        if os_release and host.root != Path("/"):
            result.system = system_of(os_release)
        system = System(os_release, versions, self._settings.security_archives)
        # The source that failed may be the very one.
        if not source_failed and (
            missing := system.missing_source(installed, self._empty_archives(commands))
        ):
            result.errors.append(missing)
        pending = [package for package in versions.packages if package.pending and package.name in installed]
        free = [p for p in versions.packages if p.name in installed and not installed[p.name].held]
        self.situation = situation = Situation(
            simulator=Simulator(narrowed(commands) if versions.simple else commands),
            options=host.hint_options,
            found=result.updates,
            candidates={package.name: package.candidate for package in free if package.pending},
            downgrades=[package.name for package in free if package.pinned_lower],
            simple=versions.simple,
            is_proxmox=not PROXMOX.isdisjoint(installed),
            source_failed=source_failed,
            interrupted=bool(fault),
            next_release=system.next_release(),
        )
        if not versions.simple:
            try:
                situation.plan = make_plan(situation.simulator, situation.candidates)
            except CheckError as error:
                situation.broken = isinstance(error, Broken)
                result.errors.append(str(error))
        provenance = Provenance(installed, versions, system, host.root)
        offers = list(
            self._findings.offers((p for p in versions.packages if p.name in installed), system, provenance)
        )
        sources = provenance.of_updates({offer.package.name: offer.version for offer in offers}, commands)
        self._findings.add(offers, installed, situation.plan, sources)
        if self._wants_inventory:
            result.add_inventory("deb", provenance.inventory())
        self._findings.note_blind_spots(versions, pending)
        self._note_esm(installed, versions)
        add_automatic(result, host, commands, versions, system, may_download=own_lists)

    def _empty_archives(self, commands: Commands) -> Iterator[Archive]:
        files = lists.list_files(commands.lists)
        yield from ReleaseFiles(files).empty_archives(self._host.architecture)

    def _commands(self, folder: Path, lists_folder: Path) -> Commands:
        return Commands(folder, private_options(self._host, folder, lists_folder), self._deadline)

    def _note_esm(self, installed: dict[str, Installed], seen: Versions) -> None:
        # An older Pro client leaves its archives among the host's own, pinned out of reach.
        names = {p.name for p in seen.packages if any(a.needs_pro for h in p.blocked.values() for a in h)}
        if names := names | self._in_esm_lists(installed, seen):
            listed = some_of(sorted(names))
            self.result.notes.append(f"a security fix needs Ubuntu Pro for {len(names)}: {listed}")

    def _in_esm_lists(self, installed: dict[str, Installed], seen: Versions) -> set[str]:
        root = self._host.root / _ESM_ROOT
        if not lists.list_files(root / "var/lib/apt/lists"):
            return set()
        (folder := self._folder / "esm").mkdir(exist_ok=True)
        commands = self._commands(folder, root / "var/lib/apt/lists")
        sources = {
            "Dir::Etc::sourcelist": str(root / "etc/apt/sources.list"),
            "Dir::Etc::sourceparts": str(root / "etc/apt/sources.list.d"),
            "APT::Default-Release": "",
        }
        esm = read_versions(
            commands._replace(options={**commands.options, **sources}), self._host.status, installed
        )
        known = {(package.name, version) for package in seen.packages for version in package.offers}
        return {
            package.name
            for package in esm.packages
            if self._findings.security(
                {v: a for v, a in package.above(package.installed).items() if (package.name, v) not in known}
            )
        }
