"""The unit that fixes and hints are made of."""

from typing import NamedTuple

from checkers.npm.inventory.tree import Edge
from checkers.npm.registry.packument import Release


class Move(NamedTuple):
    """One dependency gets another release."""

    edge: Edge
    release: Release
    range: str
    """The range that holds afterwards."""
    is_choice: bool
    """Whether the package manager takes that release from the range by itself."""

    @property
    def leaves_range(self) -> bool:
        return self.range != self.edge.range

    @property
    def changes_version(self) -> bool:
        return self.release.version != self.edge.target.version
