"""A project that has one version of each package, and what its registries say of them.

A version is whatever orders in its ecosystem. A range is text, which only `Project.accepts` understands.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from checkers.base import Result
from protocol import inventory
from protocol.inventory import FOREIGN, Ecosystem


class Release(NamedTuple):
    version: Any
    text: str
    requires: Mapping[str, str]
    needs: str | None = None
    """What the project's runtime lacks for it, such as `php >=8.3`."""


class Advisory(NamedTuple):
    severity: int
    ids: tuple[str, ...]
    url: str | None
    affects: Callable[[Any], bool]


@dataclass(eq=False)
class Package:
    name: str
    text: str
    version: Any
    """None for one that has no order."""
    requires: Mapping[str, str]
    unchecked: str | None = None
    """Why no registry is asked."""
    is_foreign: bool = False
    is_direct: bool = False
    wanted: dict[str, str] = field(default_factory=dict)
    """The project's own ranges for it, each under the `phasing` of a release beyond it."""
    releases: list[Release] | None = None
    """The newer ones that may be offered, oldest first. None until a registry has answered."""
    advisories: list[Advisory] = field(default_factory=list)
    retired: str | None = None
    """What its makers say, such as `abandoned`."""

    @property
    def installed(self) -> Release:
        return Release(self.version, self.text, self.requires)

    def flaws(self, version: Any) -> list[Advisory]:
        """The worst first."""
        found = (advisory for advisory in self.advisories if advisory.affects(version))
        return sorted(found, key=lambda advisory: (-advisory.severity, advisory.ids))


@dataclass(eq=False)
class Project:
    folder: Path
    uid: int
    ecosystem: Ecosystem
    packages: dict[str, Package]
    accepts: Callable[[str, Any], bool]
    """Whether a range holds a version."""
    series: Callable[[Any], str]
    """The range of the versions that promise to be compatible with this one."""

    @property
    def checked(self) -> list[Package]:
        return [package for package in self.packages.values() if not package.unchecked]

    def add_inventory(self, result: Result) -> None:
        lines = (
            inventory.Package(package.name, package.text, mark=FOREIGN * package.is_foreign)
            for package in self.packages.values()
        )
        result.add_inventory(self.ecosystem, lines, source=str(self.folder))
