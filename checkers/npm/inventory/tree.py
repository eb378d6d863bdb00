"""What is installed in one place, and what depends on what."""

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from checkers.npm.inventory.locations import Location
from checkers.npm.semver import Version


@dataclass(eq=False, slots=True)
class Package:
    folder: str
    name: str
    text: str = ""
    """The version as it is written."""
    version: Version = field(default=Version(0, 0, 0))
    unchecked: str | None = None
    """Why no registry can speak for it."""
    workspace: Path | None = None
    """For the prefix, the project (both `.`) or a workspace: where it is within the place."""
    carrier: "Package | None" = None
    """The package that it came inside of, and that alone can replace it."""
    dependents: "list[Edge]" = field(default_factory=list)


class Edge(NamedTuple):
    holder: Package
    key: str
    """The name that the holder knows the target by."""
    range: str
    target: Package
    overridden: bool
    """Whether the range is the project's override, which outlasts any upgrade of the holder."""

    @property
    def is_direct(self) -> bool:
        return self.holder.workspace is not None


Chain = tuple[Edge, ...]
"""The way from a direct dependency down to a package."""


@dataclass
class Tree:
    place: Location
    packages: list[Package] = field(default_factory=list)
    """Those that came from a registry."""
    omits_dev: bool = False

    @property
    def direct(self) -> list[Edge]:
        edges = [edge for package in self.packages for edge in package.dependents if edge.is_direct]
        return sorted(edges, key=lambda edge: (edge.holder.folder, edge.key))


def chains_through(last: Edge) -> list[Chain]:
    """The shortest chain from each direct dependency that ends in this edge."""
    chains = []
    seen = {last.target, last.holder}
    ahead: deque[Chain] = deque([(last,)])
    while ahead:
        chain = ahead.popleft()
        if chain[0].is_direct:
            chains.append(chain)
            continue
        for edge in chain[0].holder.dependents:
            if edge.is_direct or edge.holder not in seen:
                seen.add(edge.holder)
                ahead.append((edge, *chain))
    return chains
