"""Pending RPM updates, and how advisories turn them into security updates."""

import os
import platform
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from checkers.base import Result
from checkers.toolkit.kernel import in_container
from checkers.toolkit.rpm.inventory import Build, Installed, Inventory, is_beside_kernel
from checkers.toolkit.rpm.version import evr_key
from checkers.toolkit.sysroot import HOST, RootSettings, read_os_release
from protocol.text import plural, some_of

# These publish an advisory for every security fix in their two main repositories.
_WITH_ADVISORIES = {"rhel", "rocky", "almalinux", "ol"}


class Obstacle(Enum):
    """Why a full upgrade does not install a version."""

    LOCK = "Held by a lock or an exclude: {}. To install them all the same:"
    PRIORITY = "Newer in a repository of lesser priority: {}. To take them from there:"
    VENDOR = "Newer from another vendor: {}. To change vendor:"
    MODULE = "Hidden by a module: {}. To install them all the same:"
    DEPENDENCIES = "Kept back by dependencies: {}. This shows why, and may offer to remove packages:"

    def reason(self, blocked: Iterable["Pending"]) -> str:
        return self.value.format(", ".join(dict.fromkeys(update.name for update in blocked)))


class Pending(NamedTuple):
    name: str
    arch: str
    installed: str
    offered: str
    repository: str
    obstacle: Obstacle | None = None
    replaces: str | None = None
    """For a package that is not installed yet: the installed one that it obsoletes."""
    removes: Sequence[str] = ()
    """Every installed package that it obsoletes."""
    part_way: bool = False
    """Despite the obstacle, a full upgrade installs a version between the two."""
    vendor: str | None = None
    """Of the offered build, where the tool tells."""
    source_rpm: str = ""
    still_offered: bool = False
    """Whether the installed build's own vendor still has it in a repository. Asked only of a blocked one."""

    @property
    def moves(self) -> bool:
        return not self.obstacle or self.part_way

    @property
    def phasing(self) -> str | None:
        if self.obstacle:
            return "held" if self.obstacle is Obstacle.LOCK else "kept back"
        return self.replaces and f"replaces {self.replaces}"


class Fix(NamedTuple):
    """One package version that a security advisory names."""

    name: str
    arch: str
    version: str
    severity: str
    advisories: Sequence[str] = ()
    """The id of the advisory, and those of its CVEs."""

    def comes_with(self, update: Pending) -> bool:
        if self.name != update.name or not (self.arch == update.arch or "noarch" in (self.arch, update.arch)):
            return False
        if update.replaces:  # the installed version is another package's, so it cannot be compared
            return evr_key(self.version) == evr_key(update.offered)
        return evr_key(update.installed) < evr_key(self.version) <= evr_key(update.offered)


@dataclass
class Findings:
    pending: list[Pending] = field(default_factory=list)
    hidden: list[Pending] = field(default_factory=list)
    """Versions that the admin's rules keep out. They count only for a fix that no pending one brings."""
    fixes: list[Fix] = field(default_factory=list)
    with_advisories: Collection[str] = ()
    """The repositories that publish advisories."""
    errors: list[str] = field(default_factory=list)
    installed: Installed = field(default_factory=dict)
    failed: Collection[str] = ()
    """The repositories that could not be refreshed."""


def report(findings: Findings, settings: RootSettings) -> tuple[Result, dict[str, Pending]]:
    """The result, and the package behind the name of each update in it."""
    result = Result(errors=findings.errors)
    system_id = read_os_release(settings.root).get("ID", "")
    booted = os.uname().release if settings.root == HOST and not in_container(HOST) else None
    inventory = Inventory(findings.installed, system_id, booted)
    fixes = defaultdict(list)
    for fix in findings.fixes:
        fixes[fix.name].append(fix)
    _leave_to_their_publishers(findings, inventory, result)
    listed = _by_label(_counted(findings, fixes))
    unknown = []
    for label, update in listed.items():
        brought = [fix for fix in fixes[update.name] if fix.comes_with(update)]
        severities = {fix.severity.lower() for fix in brought}
        urgent = "critical" if "critical" in severities else settings.security_priority([update.name])
        build = _build_of(update, findings.installed)
        new_source = build and inventory.new_source_version(build, update.offered, update.source_rpm)
        own = update.vendor is not None and inventory.is_own(update.vendor)
        result.add(
            label,
            update.installed,
            update.offered,
            type="security" if severities else "regular",
            priority=urgent if severities else "normal",
            source=update.repository,
            phasing=update.phasing,
            ecosystem="rpm"
            if build and new_source and own and inventory.is_in_feed(update.name, build)
            else None,
            source_package=build.source_package if build else None,
            current_source_version=inventory.source_version(build) if build else None,
            new_source_version=new_source or None,
            advisories=_advisories(update, build, brought),
        )
        if not severities and update.repository not in findings.with_advisories:
            unknown.append(update.repository)
    _say_unknown(unknown, findings, system_id, result)
    result.add_inventory("rpm", inventory.packages())
    return result, listed


def _counted(findings: Findings, fixes: Mapping[str, list[Fix]]) -> Iterable[Pending]:
    """The pending updates, and the hidden ones that bring a fix."""
    pending = {(update.name, update.arch): update for update in findings.pending}
    for update in findings.hidden:
        known = pending.get((update.name, update.arch))
        if any(
            fix.comes_with(update) and not (known and fix.comes_with(known)) for fix in fixes[update.name]
        ):
            pending[update.name, update.arch] = (
                update._replace(part_way=known.moves, removes=known.removes) if known else update
            )
    return pending.values()


def _leave_to_their_publishers(findings: Findings, inventory: Inventory, result: Result) -> None:
    """The distribution's version is no update of a build that another publisher still offers."""

    def swaps(update: Pending) -> bool:
        build = _build_of(update, findings.installed)
        theirs = build and update.still_offered and not inventory.is_own(build.vendor)
        return bool(build and theirs and update.obstacle and update.vendor != build.vendor)

    if names := {update.name for update in (*findings.pending, *findings.hidden) if swaps(update)}:
        result.notes.append(f"newer only from another publisher: {some_of(sorted(names))}")
    findings.pending = [update for update in findings.pending if not swaps(update)]
    findings.hidden = [update for update in findings.hidden if not swaps(update)]


def _build_of(update: Pending, installed: Installed) -> Build | None:
    builds = [] if update.replaces else installed.get(update.name, ())
    same = [build for build in builds if evr_key(build.version) == evr_key(update.installed)]
    return min(same, key=lambda build: build.arch != update.arch, default=None)


def main_repositories(names: Iterable[str]) -> list[str]:
    """Those that are the two main ones of RHEL or a rebuild of it."""
    return sorted({name for name in names if re.search("baseos|appstream", name, re.I)})


def _say_unknown(repositories: list[str], findings: Findings, system_id: str, result: Result) -> None:
    """`repositories` has an entry for each update that comes from one without advisories."""
    if repositories:
        sources = some_of(sorted(set(repositories)))
        result.notes.append(f"security unknown for {plural(len(repositories), 'update')} from {sources}")
    elif not findings.with_advisories:
        result.notes.append("security unknown (no repository has advisories)")
    if system_id in _WITH_ADVISORIES and (lost := main_repositories(repositories)):
        result.errors.append(
            f"The advisories (updateinfo) of {some_of(lost)} are missing, so any update from there may be a "
            "security fix. Install them all, or use a mirror that has the advisories."
        )


def _advisories(update: Pending, build: Build | None, fixes: Iterable[Fix]) -> set[str]:
    """A kernel's advisory also names its headers and tools, which have none of its flaws."""
    beside_kernel = build and is_beside_kernel(update.name, build)
    return {id for fix in fixes for id in fix.advisories if not (beside_kernel and id.startswith("CVE-"))}


def _by_label(pending: Iterable[Pending]) -> dict[str, Pending]:
    """Plain names, with `.arch` only where a second architecture of a package must be told apart."""
    ordered = sorted(pending, key=lambda update: (update.name, update.arch))
    count = Counter(update.name for update in ordered)
    native = platform.machine()
    return {
        update.name
        if count[update.name] == 1 or update.arch == native
        else f"{update.name}.{update.arch}": update
        for update in ordered
    }
