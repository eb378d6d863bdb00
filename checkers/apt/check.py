"""One check: bring the lists up to date, ask apt, and turn its answer into updates."""

from dataclasses import replace
from pathlib import Path

from checkers import CheckError, Context, Result
from checkers.apt import AptSettings, host_lists, lists
from checkers.apt.commands import Commands, private_options
from checkers.apt.findings import Findings
from checkers.apt.hint import hint
from checkers.apt.host import Host, stamp
from checkers.apt.inventory import Installed, read_database
from checkers.apt.plan import Plan, make_plan
from checkers.apt.versions import Versions, read_versions
from checkers.toolkit.hints import Checked
from protocol.text import some_of

# Where Ubuntu's Pro client keeps the ESM lists of a host that is not attached, out of apt's sight.
_ESM_ROOT = "var/lib/ubuntu-advantage/apt-esm"


def check(settings: AptSettings, context: Context, host: Host) -> Checked:
    one = _Check(host, settings, context)
    try:
        one.fill()
    except CheckError as error:
        one.result.errors.append(str(error))
    return one.result, lambda updates: hint(updates, one.result.updates, one.plan)


class _Check:
    def __init__(self, host: Host, settings: AptSettings, context: Context) -> None:
        self._host = host
        self._settings = settings
        self._deadline = context.deadline
        self._folder = context.cache_dir()
        self.result = Result()
        self._findings = Findings(settings, self.result)
        self.plan = Plan()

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
                self.plan = make_plan(
                    commands, {p.name: p.candidate for p in pending if not installed[p.name].held}
                )
            except CheckError as error:
                result.errors.append(str(error))
        self._findings.add(pending, installed, self.plan)
        self._findings.note_blind_spots(versions, pending)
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
            if self._findings.security(
                {v: a for v, a in package.above(package.installed).items() if (package.name, v) not in known}
            )
        )
        if names:
            self.result.notes.append(f"a security fix needs Ubuntu Pro for {len(names)}: {some_of(names)}")
