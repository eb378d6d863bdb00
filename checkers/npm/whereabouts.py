"""Where in a tree a package is, as a report names it, and the inventory of each such place."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from checkers.npm.inventory.tree import Edge, Package, Tree
from protocol import inventory
from protocol.inventory import FOREIGN, Ecosystem


class Whereabouts:
    def __init__(self, tree: Tree, is_public: Callable[[str], bool]) -> None:
        """`is_public` says whether a name belongs to the default registry."""
        self._tree, self._place, self._is_public = tree, tree.place, is_public
        self._tools = [edge.target for edge in tree.direct] if self._place.is_global else []

    def of_direct(self, edge: Edge) -> str:
        folder = self._place.folder / (edge.holder.workspace or Path())
        return str(folder) if edge.key == edge.target.name else f"{folder} (as {edge.key})"

    def of_inner(self, package: Package) -> str:
        outer = next((t for t in self._tools if package.folder.startswith(f"{t.folder}/")), package.carrier)
        return f"{self._place.folder} (inside {outer.name})" if outer else str(self._place.folder)

    def ecosystem(self, package: Package) -> Ecosystem | None:
        """None unless it is the default registry's, since a private one may have a namesake there."""
        return "npm" if not package.unchecked and self._is_public(package.name) else None

    def inventories(self) -> dict[str, list[inventory.Package]]:
        """The whole tree, each package under the source that its update would have."""
        tree, found = self._tree, defaultdict(list)
        for package in (*tree.packages, *tree.unchecked):
            line = inventory.Package(
                package.name, package.text, mark="" if self.ecosystem(package) else FOREIGN
            )
            direct = [self.of_direct(edge) for edge in package.dependents if edge.is_direct]
            for source in direct or [self.of_inner(package)]:
                found[source].append(line)
        for workspace, manifest in tree.manifests.items():
            if workspace != Path():
                name, version = str(manifest.get("name") or workspace), str(manifest.get("version") or "")
                found[str(self._place.folder)].append(inventory.Package(name, version, mark=FOREIGN))
        return found
