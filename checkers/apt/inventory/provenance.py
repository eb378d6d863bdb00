"""What each package is built from and by whom, so that a receiver can match it with a feed."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from checkers.apt.inventory.dpkg import Installed
from checkers.apt.inventory.kernel import Kernels
from checkers.apt.native.commands import Commands
from checkers.apt.native.records import Source
from checkers.apt.native.versions import Package, Versions
from checkers.apt.sources.system import System
from checkers.toolkit.deb_builds import is_others_build
from checkers.toolkit.kernel import in_container
from protocol import inventory
from protocol.inventory import FOREIGN, KERNEL, RUNNING

_USUAL_WORDS = {"deb", "dfsg", "ubuntu", "build", "nmu", "git"}


class SourceStep(NamedTuple):
    installed: Source
    new_version: str = ""
    in_feed: bool = False
    """Whether the distribution's feed says what this step fixes."""


class Provenance:
    def __init__(
        self, installed: Mapping[str, Installed], versions: Versions, system: System, root: Path
    ) -> None:
        self._installed, self._versions, self._system, self._root = installed, versions, system, root
        self._packages = {package.name: package for package in versions.packages}
        self._kernels = Kernels(installed)
        self._own = system.distribution_archives(installed)

    def of_updates(self, offered: Mapping[str, str], commands: Commands) -> dict[str, SourceStep]:
        """A kernel's flaws belong to the kernel that runs, so of all that is built from a kernel's
        source, only the update that replaces the running one is to be matched with the feed.
        """
        kernels, known = self._kernels, self._versions.source_versions
        found = {
            name: SourceStep(
                self._installed[name].source,
                known.get(f"{name}={version}") or version,
                self._in_feed(name, version),
            )
            for name, version in offered.items()
            if name not in kernels.sources
        }
        found |= {name: SourceStep(Source(kernels.sources[name].name, "")) for name in offered.keys() - found}
        if self._running:
            for name, source in kernels.next(commands, offered).items():
                installed = source._replace(version=kernels.sources[name].version)
                found[name] = SourceStep(installed, source.version, self._in_feed(name, offered[name]))
        return found

    def follows_another_publisher(self, package: Package) -> bool:
        """Whether it is another publisher's build, and an upgrade leaves it one that they offer."""
        archives = package.offers.get(package.candidate if package.pending else package.installed)
        return package.name in self._foreign and bool(archives) and self._own.isdisjoint(archives or ())

    def inventory(self) -> Iterator[inventory.Package]:
        kernels, foreign = self._kernels.sources, self._foreign
        for name, package in self._installed.items():
            marks = [FOREIGN] * (name in foreign) + [KERNEL] * (name in kernels)
            source = kernels.get(name, package.source)
            yield inventory.Package(name, package.version, *source, ",".join(marks))
        booted = os.uname().release
        if running := self._running:
            yield inventory.Package(f"linux-image-{booted}", running.version, *running, f"{KERNEL},{RUNNING}")
        elif not in_container(self._root):
            yield inventory.Package("linux", booted, mark=f"{FOREIGN},{KERNEL},{RUNNING}")

    @cached_property
    def _running(self) -> Source | None:
        return None if in_container(self._root) else self._kernels.running(self._foreign)

    @cached_property
    def _foreign(self) -> set[str]:
        known = (package for package in self._versions.packages if package.name in self._installed)
        return set(self._installed) - {package.name for package in known if self._is_own(package)}

    def _in_feed(self, name: str, version: str) -> bool:
        return name not in self._foreign and not self._own.isdisjoint(self._packages[name].offers[version])

    def _is_own(self, package: Package) -> bool:
        """Whether the installed version is the distribution's build."""
        if archives := package.offers.get(package.installed):
            return not self._own.isdisjoint(archives)
        # No list has it any more. It is taken for the build of whoever offers the next version,
        # unless it has a word that only another publisher uses, as in 10.11.6+maria~deb12.
        later = {version: not self._own.isdisjoint(held) for version, held in package.offers.items() if held}
        ours = _words(version for version, own in later.items() if own)
        if is_others_build(package.installed, ours):
            return False
        if any(later.values()) and _words([package.installed]) & _words(later) - ours - _USUAL_WORDS:
            return False
        if later and [*later.values()][-1]:
            return True
        # Each kernel has a name of its own, so nothing supersedes it.
        by_kernel_team = package.name in self._kernels.sources and self._installed[package.name].kernel_team
        return by_kernel_team or self._system.is_stable_update(package.installed)


def _words(versions: Iterable[str]) -> set[str]:
    return {word for version in versions for word in re.findall("[a-z]{3,}", version)}
