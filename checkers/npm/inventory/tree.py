"""What is installed in one place, and what depends on what."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from checkers.npm.inventory.locations import Location
from checkers.npm.semver import Version

Field = tuple[str, ...]
"""The keys that lead to a value in a package.json."""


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
    """The package whose bundle or shrinkwrap it is part of, and that alone can replace it."""
    is_wrapped: bool = False
    """Whether it has an npm-shrinkwrap.json that counts."""
    programs: tuple[str, ...] = ()
    dependents: "list[Edge]" = field(default_factory=list)
    needs: "list[Edge]" = field(default_factory=list)

    @property
    def is_direct(self) -> bool:
        return any(edge.is_direct for edge in self.dependents)


class Edge(NamedTuple):
    holder: Package
    key: str
    """The name that the holder knows the target by."""
    range: str
    target: Package
    override: Field | None
    """Where the project sets the range in the holder's stead. Empty if that is in pnpm-workspace.yaml."""
    is_peer: bool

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
    unchecked: list[Package] = field(default_factory=list)
    manager: str = "npm"
    """npm, pnpm, Yarn, Yarn 1 or Bun."""
    manifests: dict[Path, dict[str, Any]] = field(default_factory=dict)
    """Of the project and its workspaces."""
    omits_dev: bool = False
    has_dev: bool = False
    """Whether a package is installed that only devDependencies ask for."""
    ignores_peers: bool = False
    """Whether it looks installed with --legacy-peer-deps."""
    overrides_in_yaml: bool = False
    unsaved: list[str] = field(default_factory=list)
    """What was installed by hand and recorded nowhere, so that npm would remove it."""

    @property
    def direct(self) -> list[Edge]:
        edges = [edge for package in self.packages for edge in package.dependents if edge.is_direct]
        return sorted(edges, key=lambda edge: (edge.holder.folder, edge.key))


def above(package: Package) -> Iterator[Package]:
    """Whatever needs the package, directly or not."""
    seen, ahead = {package}, [package]
    while ahead:
        for edge in ahead.pop().dependents:
            if edge.holder not in seen:
                seen.add(edge.holder)
                ahead.append(edge.holder)
                yield edge.holder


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
