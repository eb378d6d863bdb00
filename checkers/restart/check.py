"""One check: the kernel, the flag that asks for a reboot, and the processes."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from checkers import CheckError, Deadline, Result
from checkers.restart import kernel, processes
from checkers.restart.findings import MANAGER, REBOOT, add, add_processes
from checkers.restart.packages import Package, debian_packages, owners
from protocol.text import some_of

_FLAGS = ("run/reboot-required", "run/reboot-needed")
_CONTAINER_MARKS = ("run/systemd/container", "run/.containerenv", ".dockerenv")
_KERNEL_PACKAGE = re.compile(r"linux-(image|base|modules)|(pve|proxmox)-kernel")


class Check:
    def __init__(self, root: Path, deadline: Deadline) -> None:
        self.root, self._deadline = root, deadline

    def run(self) -> Result:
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
        add(result, "kernel", old, new, packages, REBOOT, some_of(package.name for package in packages))

    def _check_flag(self, result: Result, *, skip_kernels: bool) -> None:
        flag = next((flag for flag in _FLAGS if os.path.exists(self.root / flag)), None)
        if not flag:
            return
        try:
            names = sorted(set((self.root / f"{flag}.pkgs").read_text(errors="replace").split()))
        except OSError:
            names = []
        if not names and not result.updates:
            add(result, "system", "running", "installed", [], REBOOT, f"/{flag}")
        names = [name for name in names if not (skip_kernels and _KERNEL_PACKAGE.match(name))]
        try:
            packages = debian_packages(names, self.root, self._deadline.part(0.4))
        except CheckError as error:
            result.errors.append(str(error))
            packages = {}
        for name in names:
            package = packages.get(name.partition(":")[0], Package(name, "installed", False))
            add(result, name, "running", package.version, [package], REBOOT, f"/{flag}")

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
            groups[MANAGER if manager else process.service or process.command].append(process)
        packages = self._owners({path for process in scan.outdated for path in process.replaced}, result)
        for name, group in sorted(groups.items()):
            add_processes(result, name, group, packages)

    def _owners(self, paths: Iterable[str], result: Result) -> dict[str, Package]:
        try:
            return owners(sorted(paths), self.root, self._deadline.part(0.4))
        except CheckError as error:
            result.errors.append(f"Cannot tell which restarts bring security fixes: {error}")
            return {}
