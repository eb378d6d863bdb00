"""One check: make a private root, and ask whichever dnf the host has."""

import contextlib
import re
import shutil
from pathlib import Path

from checkers import CheckError, Context
from checkers.dnf import dnf4, dnf5
from checkers.dnf.automatic import add_automatic
from checkers.dnf.hint import hint
from checkers.dnf.job import Job
from checkers.toolkit.base_packages import base_packages
from checkers.toolkit.exposure import add_exposure
from checkers.toolkit.exposure.packages import rpm_files
from checkers.toolkit.files import decode_anyhow
from checkers.toolkit.gnupg import no_socket_folders
from checkers.toolkit.hints import Checked
from checkers.toolkit.programs import unwrapped
from checkers.toolkit.rpm.findings import report
from checkers.toolkit.rpm.system import private_root
from checkers.toolkit.sysroot import RootSettings, inside, read_os_release, unusable


def check(settings: RootSettings, context: Context) -> Checked:
    program = shutil.which(unwrapped("dnf")) or shutil.which(unwrapped("dnf5"))
    if not program:
        raise CheckError("dnf is not installed. Install it, or leave dnf out of `checkers` in the config.")
    system = read_os_release(settings.root)
    try:
        private, installed = private_root(settings.root, context)
        base = base_packages(installed, system.get("ID", ""))
        job = _prepare(program, settings.root, private, context, system.get("VERSION_ID", ""), base)
        with no_socket_folders(lambda: job.metadata.glob("*/pubring")):
            findings = (dnf5 if job.is_dnf5 else dnf4).find(job)
    except OSError as error:
        raise unusable(error) from error
    findings.installed = installed
    result, listed = report(findings, settings)
    if system.get("ID") == "amzn":
        result.not_checked.append("newer Amazon Linux snapshots (see dnf check-release-update)")
    add_automatic(result, listed, findings, job)
    add_exposure(
        result, lambda: rpm_files(listed, private, context.deadline), settings.root, context.deadline
    )
    return result, lambda updates: hint(updates, listed, job)


def _prepare(program: str, root: Path, private: Path, context: Context, release: str, base: set[str]) -> Job:
    cache = context.cache_dir()
    _link_configuration(root, private)
    job = Job(program, root, private, cache / "metadata", cache / "scratch", release, base, context.deadline)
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
    folders = ["etc", "etc/dnf"]
    if (private / "usr/share/rpm").is_symlink() and not (private / "usr/share").is_symlink():
        folders.append("usr/share")  # on an ostree system it holds the database, and so our copy of that
    for folder in folders:
        if (source := inside(root, folder)).is_dir():
            names += [f"{folder}/{entry.name}" for entry in source.iterdir()]
    for name in set(names) - {*folders, "usr/share/rpm"}:
        (private / name).unlink(missing_ok=True)
        (private / name).symlink_to(inside(root, name))


def _copy_accepted_keys(job: Job) -> None:
    """dnf keeps the keys for signed metadata in its cache, so a private cache starts without them."""
    for stale in job.metadata.glob("*/pubring"):
        shutil.rmtree(stale)
    for cache in _system_caches(job.root):
        for keyring in cache.glob("*/pubring"):
            # An unreadable or missing key shows up as that repository's error.
            with contextlib.suppress(OSError):
                copy = job.metadata / keyring.parent.name / "pubring"
                shutil.copytree(
                    keyring, copy, ignore=shutil.ignore_patterns("S.*", "*.lock"), dirs_exist_ok=True
                )


def _system_caches(root: Path) -> list[Path]:
    """Where the system's own dnf may have its cache. A variable in the setting matches any name."""
    names = ["var/cache/dnf", "var/cache/libdnf5"]
    for file in (*inside(root, "etc/dnf/libdnf5.conf.d").glob("*.conf"), inside(root, "etc/dnf/dnf.conf")):
        with contextlib.suppress(OSError):
            names += re.findall(r"(?m)^(?:system_)?cachedir *= *(.*\S)", decode_anyhow(file.read_bytes()))
    caches: list[Path] = []
    for name in names:
        fixed, variable, rest = re.sub(r"[^/]*\$[^/]*", "*", name).partition("*")
        caches += inside(root, fixed).glob(variable + rest) if variable else [inside(root, fixed)]
    return caches
