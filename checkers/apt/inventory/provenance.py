"""What each package is built from and by whom, so that a receiver can match it with a feed."""

import os
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from checkers.apt.inventory.dpkg import Installed
from checkers.apt.inventory.kernel import Kernels
from checkers.apt.native.commands import Commands
from checkers.apt.native.records import Source
from checkers.apt.native.versions import Package, Versions
from checkers.apt.sources.system import System
from checkers.toolkit.kernel import in_container
from protocol import inventory
from protocol.inventory import FOREIGN, KERNEL, RUNNING

# Only for a version that no list has any more: how backports, PPAs and some vendors mark theirs.
_OTHERS_VERSION = re.compile(r"bpo|ppa|pve|pmx|pgdg|local|\+rp[it]")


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
                name not in self._foreign,
            )
            for name, version in offered.items()
            if name not in kernels.sources
        }
        found |= {name: SourceStep(Source(kernels.sources[name].name, "")) for name in offered.keys() - found}
        if self._running:
            for name, source in kernels.next(commands, offered).items():
                installed = source._replace(version=kernels.sources[name].version)
                found[name] = SourceStep(installed, source.version, name not in self._foreign)
        return found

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

    def _is_own(self, package: Package) -> bool:
        """Whether both the installed version and its candidate are the distribution's builds."""
        own, offers = self._own, package.offers
        if package.pending and own.isdisjoint(offers[package.candidate]):
            return False
        if archives := offers.get(package.installed):
            return not own.isdisjoint(archives)
        if _OTHERS_VERSION.search(package.installed):
            return False
        if any(not own.isdisjoint(archives) for archives in offers.values()):
            return True  # superseded
        # Each kernel has a name of its own, so nothing supersedes it.
        by_kernel_team = package.name in self._kernels.sources and self._installed[package.name].kernel_team
        return by_kernel_team or self._system.is_stable_update(package.installed)
