"""Pending updates on Fedora, RHEL and their relatives."""

import contextlib
import shutil
from collections.abc import Sequence
from pathlib import Path

from checkers.base import Applies, Checker, CheckError, Result
from checkers.dnf.job import Job
from checkers.osrelease import read_os_release
from checkers.rpm.pending import Pending, report
from checkers.rpm.system import manages, private_root
from checkers.sysroot import RootSettings, inside, unusable
from protocol import Update

__all__ = ["Dnf"]


class Dnf(Checker):
    """Pending updates and security advisories from dnf 4 or 5."""

    name = "dnf"
    settings: RootSettings
    _listed: dict[str, Pending]
    _tool = "dnf"

    def applies(self) -> Applies:
        return manages(self.name, self.settings.root)

    def check(self) -> Result:
        from checkers.dnf import dnf4, dnf5

        program = shutil.which("dnf") or shutil.which("dnf5")
        if not program:
            raise CheckError(
                "dnf is not installed. Install it, or leave dnf out of `checkers` in the config."
            )
        self._tool = Path(program).name
        system = read_os_release(self.settings.root)
        try:
            job = self._prepare(program, system.get("VERSION_ID", ""))
            findings = (dnf5 if Path(program).resolve().name == "dnf5" else dnf4).survey(job)
        except OSError as error:
            raise unusable(error) from error
        result, self._listed = report(findings, self.settings)
        if system.get("ID") == "amzn":
            result.not_checked.append("newer Amazon Linux snapshots (see dnf check-release-update)")
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        wanted = {update.name for update in updates}
        free = {label: update for label, update in self._listed.items() if not update.phasing}
        if not wanted & free.keys():
            return None
        left_out = [f"--exclude={label}" for label in free if label not in wanted]
        return self.settings.command(self._tool, "--installroot", ["upgrade", "--refresh", *left_out])

    def _prepare(self, program: str, release: str) -> Job:
        root, cache = self.settings.root, self.context.cache_dir()
        private = private_root(root, self.context)
        _link_configuration(root, private)
        job = Job(
            program, root, private, cache / "metadata", cache / "scratch", release, self.context.deadline
        )
        shutil.rmtree(job.scratch, ignore_errors=True)
        job.scratch.mkdir(mode=0o700)  # the logs in it name repositories with their passwords
        job.metadata.mkdir(mode=0o700, exist_ok=True)
        _copy_accepted_keys(job)
        return job


def _link_configuration(root: Path, private: Path) -> None:
    """dnf reads it in place. Each entry has a link of its own, so that one can be taken away."""
    shutil.rmtree(private / "etc", ignore_errors=True)
    (private / "etc/dnf").mkdir(parents=True)
    names = ["usr/share", "usr/lib/os-release"]
    for folder in ("etc", "etc/dnf"):
        if (source := inside(root, folder)).is_dir():
            names += [f"{folder}/{entry.name}" for entry in source.iterdir()]
    for name in set(names) - {"etc/dnf"}:
        (private / name).unlink(missing_ok=True)
        (private / name).symlink_to(inside(root, name))


def _copy_accepted_keys(job: Job) -> None:
    """dnf keeps the keys for signed metadata in its cache, so a private cache starts without them."""
    for stale in job.metadata.glob("*/pubring"):
        shutil.rmtree(stale)
    for name in ("var/cache/dnf", "var/cache/libdnf5"):
        for keyring in inside(job.root, name).glob("*/pubring"):
            # An unreadable or missing key shows up as that repository's error.
            with contextlib.suppress(OSError):
                copy = job.metadata / keyring.parent.name / "pubring"
                shutil.copytree(
                    keyring, copy, ignore=shutil.ignore_patterns("S.*", "*.lock"), dirs_exist_ok=True
                )
