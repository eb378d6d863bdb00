"""What waits for a restart or a reboot, and how urgently."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Deadline, Result
from checkers.restart import changelog, kernel
from checkers.restart.history import History
from checkers.restart.packages import Package, debian_packages, owners
from checkers.restart.processes import OldFile, Process, system_start
from checkers.toolkit.kernel import running_version
from checkers.toolkit.sysroot import family, read_os_release
from protocol import Update
from protocol.text import some_of

REBOOT, _RESTART = "needs reboot", "needs restart"
MANAGER = "systemd (PID 1)"
# Restarting one of these ends every session, or cuts the other services off.
_ONLY_BY_REBOOT = re.compile(r"(dbus|dbus-broker|gdm3?|sddm|lightdm|xdm|display-manager)\.service")

_Lookup = Callable[[Collection[str], Path, Deadline], dict[str, Package]]


class _Verdict(NamedTuple):
    subject: str
    security: bool = False
    doubt: str | None = None
    """Why a security fix could be missed."""
    package: Package | None = None
    running: str | None = None
    cves: Sequence[str] = ()


class Findings:
    """Adds the updates to a result, and keeps what the hint needs to know of them."""

    def __init__(self, result: Result, root: Path, deadline: Deadline) -> None:
        self._result, self._root, self._deadline = result, root, deadline
        self._booted = system_start(root / "proc")
        self.processes: list[tuple[Update, list[Process]]] = []
        self.passed_over: Update | None = None
        """A kernel that was already there at the last boot."""

    def add_kernel(self, old: str, new: str, due: kernel.Kernel, running_image: Path | None) -> None:
        path = f"/{due.image.relative_to(self._root)}"
        package = self._look_up(owners, [path]).get(path)
        built = installed_at = None
        with suppress(OSError):
            installed_at = due.image.stat().st_ctime
            built = running_image.stat().st_mtime if running_image else None
        # A board vendor's package can have a version that is not the kernel's.
        series = ".".join(due.release.split(".")[:2])
        alike = package and package.version.rpartition(":")[2].startswith(f"{series}.")
        version = running_version() if alike else None
        verdict = self._judge("kernel", package, OldFile(self._booted, built), version)
        # The package checker's inventory has the running kernel.
        verdict = _Verdict(verdict.subject, verdict.security, verdict.doubt)
        update = self._add("kernel", old, new, [verdict], REBOOT, package.name if package else "")
        if installed_at and self._booted and installed_at < self._booted:
            self.passed_over = update

    def add_bare_flag(self, flag: str) -> None:
        verdict = _Verdict("system", doubt=f"{flag} names no package")
        self._add("system", "running", "installed", [verdict], REBOOT, flag)

    def add_flagged(self, names: list[str], flag: str) -> None:
        packages = self._look_up(debian_packages, names)
        for name in names:
            package = packages.get(name.partition(":")[0])
            verdict = self._judge(name, package, OldFile(self._booted))
            self._add(name, "running", package.version if package else "installed", [verdict], REBOOT, flag)

    def add_processes(self, outdated: list[Process]) -> None:
        groups = defaultdict(list)
        for process in outdated:
            manager = process.pid == 1 and process.command == "systemd"
            name = MANAGER if manager else process.service or process.command
            # Any process can name itself x.service, so the name alone does not make a group.
            groups[name, bool(process.service)].append(process)
        owner = self._look_up(owners, sorted({path for process in outdated for path in process.replaced}))
        for (name, is_service), group in sorted(groups.items()):
            self.processes.append((self._add_group(name, is_service, group, owner), group))

    def _add_group(
        self, name: str, is_service: bool, group: list[Process], owner: dict[str, Package]
    ) -> Update:
        held: dict[tuple[str, float | None], OldFile] = {}
        # Of a server's many workers, the oldest speaks for all that hold the same file.
        for process in sorted(group, key=lambda process: process.started or 0):
            for path, file in sorted(process.replaced.items()):
                held.setdefault((path, file.replaced), file)
        verdicts = [self._judge(Path(path).name, owner.get(path), file) for (path, _), file in held.items()]
        paths = sorted({path for path, _ in held})
        fixed = {verdict.subject for verdict in verdicts if verdict.security}
        versions = {owner[path].name: owner[path].version for path in paths if path in owner}
        packages = sorted(versions, key=lambda package: (package not in fixed, package))
        files = some_of(dict.fromkeys(Path(path).name for path in paths), 2)
        new = some_of((f"{package} {versions[package]}" for package in packages), 2) or "on disk"
        source = f"{'service, ' if is_service else ''}PID {some_of(str(process.pid) for process in group)}"
        phasing = REBOOT if is_service and _ONLY_BY_REBOOT.fullmatch(name) else _RESTART
        return self._add(name, f"old {files}", new, verdicts, phasing, source)

    def _add(
        self, name: str, old: str, new: str, verdicts: list[_Verdict], phasing: str, source: str
    ) -> Update:
        result = self._result
        self._add_inventory(name, verdicts)
        if any(verdict.security for verdict in verdicts):
            cves = [cve for verdict in verdicts for cve in verdict.cves]
            return result.add(
                name,
                old,
                new,
                type="security",
                priority="high",
                source=source,
                phasing=phasing,
                advisories=cves,
            )
        for subject, _, doubt, *_ in verdicts:
            if doubt and (line := f"{subject} (for security fixes: {doubt})") not in result.not_checked:
                result.not_checked.append(line)
        return result.add(name, old, new, source=source, phasing=phasing)

    def _add_inventory(self, name: str, verdicts: list[_Verdict]) -> None:
        lines = defaultdict(list)
        for verdict in verdicts:
            if not (package := verdict.package):
                continue
            if verdict.running and (line := package.running(verdict.running)):
                lines[package.ecosystem].append(line)
            else:
                self._result.not_inventoried.append(f"{name} (its version of {package.name} is unknown)")
        for ecosystem, packages in lines.items():
            self._result.add_inventory(ecosystem, packages, source=name)

    def _judge(
        self, subject: str, package: Package | None, file: OldFile, running: str | None = None
    ) -> _Verdict:
        if not package:
            pacman = "arch" in family(read_os_release(self._root))
            return _Verdict(subject, doubt="pacman keeps no record of them" if pacman else "no known package")
        running = running or self._history.running_version(package.name, file)
        doubt = "the running version is unknown" if package.changelogs else "no changelog is installed"
        for entries in package.changelogs:
            since = changelog.after_version(entries, running, package.version) if running else None
            cves = [cve for entry in since or () for cve in entry.fixed_cves]
            if since is None and file.built:
                since = changelog.after_time(entries, file.built)
            if since is None:  # what was written after the process started is surely new, too
                later = [entry for entry in entries if file.loaded and entry.time > file.loaded]
                since = changelog.newest(entries) + later
            else:  # Ubuntu keeps only the last ten entries
                doubt = "" if len(since) < len(entries) else "the changelog ends before the running version"
            if any(entry.is_security for entry in since):
                return _Verdict(package.name, True, None, package, running, cves)
        return _Verdict(package.name, False, doubt, package, running)

    @cached_property
    def _history(self) -> History:
        return History(self._root)

    def _look_up(self, lookup: _Lookup, keys: Collection[str]) -> dict[str, Package]:
        try:
            return lookup(keys, self._root, self._deadline.part(0.4))
        except CheckError as error:
            self._result.errors.append(f"Cannot tell which restarts bring security fixes: {error}")
            return {}
