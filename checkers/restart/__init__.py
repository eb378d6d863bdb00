"""Updates that are installed but not yet running."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from checkers.base import Checker, CheckError, Result
from checkers.restart import kernel, processes
from checkers.restart.packages import Package, debian_packages, owners
from protocol import Update
from protocol.text import some_of

__all__ = ["Restart"]

_REBOOT, _RESTART = "needs reboot", "needs restart"
_FLAGS = ("run/reboot-required", "run/reboot-needed")
_CONTAINER_MARKS = ("run/systemd/container", "run/.containerenv", ".dockerenv")
_KERNEL_PACKAGE = re.compile(r"linux-(image|base|modules)|(pve|proxmox)-kernel")
# Restarting one of these ends every session, or cuts the other services off.
_ONLY_BY_REBOOT = re.compile(r"(dbus|dbus-broker|gdm3?|sddm|lightdm|xdm|display-manager)\.service")
_MANAGER = "systemd (PID 1)"


class Restart(Checker):
    """Reboots and service restarts that installed updates are waiting for."""

    name = "restart"
    supplementary = True
    root = Path("/")

    def check(self) -> Result:
        result = Result()
        contained = self._in_container()
        if contained:
            result.notes.append("in a container, so the kernel is the host's")
        else:
            self._check_kernel(result)
        self._check_flag(result, skip_kernels=contained or bool(result.updates))
        self._check_processes(result, contained)
        result.headline = None if result.updates else "found nothing to restart"
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        if any(update.phasing == _REBOOT for update in updates):
            return "sudo reboot"
        # Any process can name itself x.service, so only the source tells a real one.
        services = [update.name for update in updates if (update.source or "").startswith("service")]
        steps = ["sudo systemctl daemon-reexec"] if any(update.name == _MANAGER for update in updates) else []
        if services:
            steps.append(shlex.join(["sudo", "systemctl", "restart", "--", *services]))
        return " && ".join(steps) or None

    def _in_container(self) -> bool:
        if any(os.path.exists(self.root / mark) for mark in _CONTAINER_MARKS):
            return True
        openvz = os.path.exists(self.root / "proc/vz") and not os.path.exists(self.root / "proc/bc")
        try:
            environment = (self.root / "proc/1/environ").read_bytes().split(b"\0")
        except OSError:
            environment = []
        declared = any(
            entry.startswith((b"container=", b"KUBERNETES_SERVICE_HOST=")) for entry in environment
        )
        return openvz or declared or "microsoft" in os.uname().release.lower()

    def _check_kernel(self, result: Result) -> None:
        running = os.uname()
        due = kernel.next_kernel(kernel.installed(self.root), running.release, self.root)
        if not due:
            result.not_checked.append(
                f"kernel {running.release} (no image of it or of a newer one is visible)"
            )
            return
        old, new = running.release, due.release
        if old == new:
            try:
                build = kernel.build_of(due.image)
            except OSError as error:
                why = "needs root" if isinstance(error, PermissionError) else error.strerror
                result.not_checked.append(f"a rebuild of kernel {old} (reading {due.image}: {why})")
                return
            # uname cuts a long build string short.
            if not build or build.startswith(running.version.strip()):
                return
            old, new = f"{old} {running.version}", f"{new} {build}"
        packages = self._owners([f"/{due.image.relative_to(self.root)}"], result).values()
        _add(result, "kernel", old, new, packages, _REBOOT, some_of(package.name for package in packages))

    def _check_flag(self, result: Result, *, skip_kernels: bool) -> None:
        flag = next((flag for flag in _FLAGS if os.path.exists(self.root / flag)), None)
        if not flag:
            return
        try:
            names = sorted(set((self.root / f"{flag}.pkgs").read_text(errors="replace").split()))
        except OSError:
            names = []
        if not names and not result.updates:
            _add(result, "system", "running", "installed", [], _REBOOT, f"/{flag}")
        names = [name for name in names if not (skip_kernels and _KERNEL_PACKAGE.match(name))]
        try:
            packages = debian_packages(names, self.root, self.context.deadline.part(0.4))
        except CheckError as error:
            result.errors.append(str(error))
            packages = {}
        for name in names:
            package = packages.get(name.partition(":")[0], Package(name, "installed", False))
            _add(result, name, "running", package.version, [package], _REBOOT, f"/{flag}")

    def _check_processes(self, result: Result, contained: bool) -> None:
        try:
            scan = processes.scan(self.root / "proc")
            powerless = not processes.may_trace()
        except OSError as error:
            result.errors.append(f"Cannot read the processes in /proc: {error.strerror}. Mount /proc.")
            return
        if scan.blind:
            remedy = "give the agent the capability CAP_SYS_PTRACE"
            if os.geteuid() != 0:
                result.not_checked.append("other users' processes (needs root)")
            elif not powerless:
                result.not_checked.append("some processes (closed even to root here)")
            elif contained:  # where it is withheld by default
                result.not_checked.append(f"some processes ({remedy})")
            else:
                result.errors.append(f"Cannot see the libraries of other processes: {remedy}.")
        groups = defaultdict(list)
        for process in scan.outdated:
            manager = process.pid == 1 and process.command == "systemd"
            groups[_MANAGER if manager else process.service or process.command].append(process)
        packages = self._owners({path for process in scan.outdated for path in process.replaced}, result)
        for name, group in sorted(groups.items()):
            _add_processes(result, name, group, packages)

    def _owners(self, paths: Iterable[str], result: Result) -> dict[str, Package]:
        try:
            return owners(sorted(paths), self.root, self.context.deadline.part(0.4))
        except CheckError as error:
            result.errors.append(f"Cannot tell which restarts bring security fixes: {error}")
            return {}


def _add_processes(
    result: Result, name: str, group: list[processes.Process], owner: dict[str, Package]
) -> None:
    paths = sorted({path for process in group for path in process.replaced})
    packages = sorted(
        {owner[path] for path in paths if path in owner}, key=lambda p: (not p.security, p.name)
    )
    files = some_of(dict.fromkeys(os.path.basename(path) for path in paths), 2)
    new = some_of((f"{package.name} {package.version}" for package in packages), 2) or "on disk"
    is_service = any(process.service == name for process in group)
    source = f"{'service, ' if is_service else ''}PID {some_of(str(process.pid) for process in group)}"
    phasing = _REBOOT if is_service and _ONLY_BY_REBOOT.fullmatch(name) else _RESTART
    _add(result, name, f"old {files}", new, packages, phasing, source)


def _add(
    result: Result, name: str, old: str, new: str, packages: Iterable[Package], phasing: str, source: str
) -> None:
    if any(package.security for package in packages):
        result.add(name, old, new, type="security", priority="high", source=source, phasing=phasing)
    else:
        result.add(name, old, new, source=source, phasing=phasing)
