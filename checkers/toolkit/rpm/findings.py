"""Pending RPM updates, and how advisories turn them into security updates."""

import platform
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from checkers.base import Result
from checkers.toolkit.kernel import is_kernel_source
from checkers.toolkit.rpm.inventory import Installed, packages
from checkers.toolkit.rpm.version import evr_key
from checkers.toolkit.urgency import PackageSettings
from protocol.text import plural, some_of

_BOOTS = re.compile(r"kernel(?!.*-(abi|devel|doc|headers|libbpf|macros|source|syms|tools)).*")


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


def report(findings: Findings, settings: PackageSettings) -> tuple[Result, dict[str, Pending]]:
    """The result, and the package behind the name of each update in it."""
    result = Result(errors=findings.errors)
    fixes = defaultdict(list)
    for fix in findings.fixes:
        fixes[fix.name].append(fix)
    pending = {(update.name, update.arch): update for update in findings.pending}
    for update in findings.hidden:
        known = pending.get((update.name, update.arch))
        if any(
            fix.comes_with(update) and not (known and fix.comes_with(known)) for fix in fixes[update.name]
        ):
            pending[update.name, update.arch] = (
                update._replace(part_way=known.moves, removes=known.removes) if known else update
            )
    listed = _by_label(pending.values())
    unknown = []
    for label, update in listed.items():
        brought = [fix for fix in fixes[update.name] if fix.comes_with(update)]
        severities = {fix.severity.lower() for fix in brought}
        source = next((build.source_package for build in findings.installed.get(update.name, ())), "")
        urgent = "critical" if "critical" in severities else settings.security_priority([update.name])
        result.add(
            label,
            update.installed,
            update.offered,
            type="security" if severities else "regular",
            priority=urgent if severities else "normal",
            source=update.repository,
            phasing=update.phasing,
            source_package=source,
            advisories=_advisories(update, source, brought),
        )
        if not severities and update.repository not in findings.with_advisories:
            unknown.append(update.repository)
    if unknown:
        sources = some_of(sorted(set(unknown)))
        result.notes.append(f"security unknown for {plural(len(unknown), 'update')} from {sources}")
    elif not findings.with_advisories:
        result.notes.append("security unknown (no repository has advisories)")
    result.add_inventory("rpm", packages(findings.installed))
    return result, listed


def _advisories(update: Pending, source: str, fixes: Iterable[Fix]) -> set[str]:
    """A kernel's advisory also names its headers and tools, which have none of its flaws."""
    beside_kernel = is_kernel_source(source, update.offered) and not _BOOTS.fullmatch(update.name)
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
