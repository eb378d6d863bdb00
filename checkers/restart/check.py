"""One check: the kernel, the flag that asks for a reboot, and the processes."""

import os
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from checkers import Deadline, Result
from checkers.restart import kernel, processes
from checkers.toolkit.hints import Checked, command
from checkers.toolkit.kernel import in_container
from protocol import Update

if TYPE_CHECKING:
    from checkers.restart.findings import Findings

_FLAGS = ("run/reboot-required", "run/reboot-needed")
_KERNEL_PACKAGE = re.compile(r"linux-(image|base|modules)|(pve|proxmox)-kernel")


class Check:
    def __init__(self, root: Path, deadline: Deadline) -> None:
        self.root, self._deadline, self._result = root, deadline, Result()

    def run(self) -> Checked:
        result = self._result
        contained = in_container(self.root)
        if contained:
            result.notes.append("in a container, so the kernel is the host's")
        else:
            self._check_kernel(result)
        self._check_flag(result, skip_kernels=contained or bool(result.updates))
        self._check_processes(result, contained)
        result.headline = None if result.updates else "found nothing to restart"
        return result, self._hint

    @cached_property
    def _findings(self) -> "Findings":
        from checkers.restart.findings import Findings  # most runs find nothing

        return Findings(self._result, self.root, self._deadline)

    def _hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.restart.hint import hint

        return hint(updates, self._findings, self.root, self._deadline)

    def _check_kernel(self, result: Result) -> None:
        running = os.uname()
        kernels = kernel.installed(self.root)
        due = kernel.next_kernel(kernels, running.release, self.root)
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
        others = (other.image for other in kernels if other.release == running.release != due.release)
        self._findings.add_kernel(old, new, due, next(others, None))

    def _check_flag(self, result: Result, *, skip_kernels: bool) -> None:
        flag = next((flag for flag in _FLAGS if os.path.exists(self.root / flag)), None)
        if not flag:
            return
        try:
            names = sorted(set((self.root / f"{flag}.pkgs").read_text(errors="replace").split()))
        except OSError:
            names = []
        if not names and not result.updates:
            self._findings.add_bare_flag(f"/{flag}")
        names = [name for name in names if not (skip_kernels and _KERNEL_PACKAGE.match(name))]
        self._findings.add_flagged(names, f"/{flag}")

    def _check_processes(self, result: Result, contained: bool) -> None:
        try:
            scan = processes.scan(self.root / "proc")
            powerless = not processes.may_trace()
        except OSError as error:
            remedy = command("mount", "-t", "proc", "proc", "/proc")
            result.errors.append(f"Cannot read the processes in /proc: {error.strerror}. Run: {remedy}")
            return
        if scan.blind:
            remedy = "give the agent the capability CAP_SYS_PTRACE"
            result.not_inventoried.append("some processes (closed to the agent)")
            if os.geteuid() != 0:
                result.not_checked.append("other users' processes (needs root)")
            elif not powerless:
                result.not_checked.append("some processes (closed even to root here)")
            elif contained:  # where it is withheld by default
                result.not_checked.append(f"some processes ({remedy})")
            else:
                result.errors.append(f"Cannot see the libraries of other processes: {remedy}.")
        if scan.elsewhere:
            result.not_checked.append("some outdated processes (in a container, snap or chroot)")
        if scan.outdated:
            self._findings.add_processes(scan.outdated)
