"""Reading a tree from disk. Each package's own package.json says what is installed, not a lockfile."""

import contextlib
import os
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from checkers import CheckError, Deadline, Result
from checkers.npm import semver
from checkers.npm.inventory import specs
from checkers.npm.inventory.locations import Location
from checkers.npm.inventory.overrides import Overrides, yaml_table
from checkers.npm.inventory.projects import workspaces
from checkers.npm.inventory.record import MAX_LOCKFILE, RECORD
from checkers.npm.inventory.tree import Edge, Package, Tree
from checkers.toolkit.owned_files import table

_FOLLOWED = (*specs.SECTIONS[:-1], "peerDependenciesMeta", "bundleDependencies", "bundledDependencies")
_PNPM_MAJOR = re.compile(r"packageManager\W+pnpm@(\d{1,4})")


class NothingInstalled(CheckError):
    """The project has dependencies, and none of them is there."""


class Scan:
    """Follows dependencies as Node.js does, so that pnpm's layout reads like npm's."""

    def __init__(self, place: Location, deadline: Deadline, result: Result) -> None:
        self._place, self._deadline, self._result = place, deadline, result
        self._files = place.files
        self._listings: dict[str, dict[str, str]] = {}
        self._links: set[str] = set()
        self._packages: dict[str, Package | None] = {}
        self._ahead: deque[tuple[Package, dict[str, Any]]] = deque()
        self._tree = Tree(place)
        self._overrides = Overrides("npm", {}, "")
        self._catalog: dict[str, str] = {}
        self._sealed: list[tuple[Package, Iterable[str]]] = []
        self._lacks_peers = False

    def read(self) -> Tree:
        """Raises CheckError when nothing of it can be read."""
        tree = self._tree
        if self._place.is_global:
            root = self._files.root
            names = dict.fromkeys(self._listing(f"{root}/node_modules"), "*")
            self._start(root, Path(), {"dependencies": names})
        else:
            self._start_project(tree)
        while self._ahead:
            self._visit(*self._ahead.popleft())
        installed = [package for package in self._packages.values() if package and package.workspace is None]
        for carrier, keys in self._sealed:
            self._seal(carrier, keys)
        if not self._place.is_global:
            self._mark_from_lockfile()
            tree.has_dev = any(_only(package, self._is_dev) for package in installed)
            tree.omits_dev &= not tree.has_dev
        if not self._place.is_global and tree.manager == "npm":
            tree.unsaved = self._unsaved(installed)
            tree.ignores_peers = self._lacks_peers and not any(
                _only(package, lambda edge: edge.is_peer) for package in installed
            )
        tree.packages = [package for package in installed if not package.unchecked]
        tree.unchecked = [package for package in installed if package.unchecked]
        self._result.not_checked += [f"{each.name} ({each.unchecked})" for each in tree.unchecked]
        return tree

    def _start(self, folder: str, workspace: Path, manifest: dict[str, Any]) -> None:
        self._packages[folder] = package = Package(folder, "", workspace=workspace)
        self._ahead.append((package, manifest))

    def _start_project(self, tree: Tree) -> None:
        root, folder = self._files.root, self._place.folder
        manifests = {Path(): self._files.read_json(folder / "package.json")}
        if (top := manifests[Path()]) is None:
            raise CheckError(f"{folder / 'package.json'} is a link that leads nowhere. Repair it.")
        if any(os.path.lexists(folder / name) for name in (".pnp.cjs", ".pnp.js")):
            for places in self._result.not_checked, self._result.not_inventoried:
                places.append(f"{folder} (Yarn Plug'n'Play)")
            return
        self._read_settings(top)
        for workspace in workspaces(self._place, top, self._result.errors, self._deadline):
            with self._noting():
                manifests[workspace] = self._files.read_json(folder / workspace / "package.json")
        missing = []
        for workspace, manifest in manifests.items():
            if (
                manifest is not None
                and (real := os.path.realpath(f"{root}/{workspace}")) not in self._packages
            ):
                self._start(real, workspace, manifest)
                tree.manifests[workspace] = manifest
                optional = table(manifest, "optionalDependencies")
                missing += self._missing(real, table(manifest, "dependencies").keys() - optional)
                tree.omits_dev |= bool(self._missing(real, table(manifest, "devDependencies")))
        is_empty = not any(self._listings.values())
        if is_empty and tree.omits_dev:
            self._result.not_checked.append(f"{folder} (nothing installed)")
        if is_empty and missing:
            raise NothingInstalled(
                f"Nothing is installed in {folder}. Install it, or take it out of [npm] projects."
            )
        self._result.not_checked += [f"{key} (not installed in {folder})" for key in missing]

    def _read_settings(self, manifest: dict[str, Any]) -> None:
        tree, folder, settings = self._tree, self._place.folder, ""
        tree.manager = self._place.manager
        if tree.manager == "Yarn" and not os.path.exists(folder / "node_modules/.yarn-state.yml"):
            tree.manager = "Yarn 1"
        if tree.manager == "pnpm":
            settings = file.text if (file := self._files.read(folder / "pnpm-workspace.yaml")) else ""
            self._catalog = yaml_table(settings, "catalog")
            tree.overrides_in_yaml = bool(yaml_table(settings, "overrides")) or self._pnpm_major() > 10
        self._overrides = Overrides(tree.manager, manifest, settings)

    def _pnpm_major(self) -> int:
        with contextlib.suppress(CheckError):
            state = self._files.read(self._place.folder / "node_modules/.modules.yaml")
            if state and (match := _PNPM_MAJOR.search(state.text)):
                return int(match[1])
        return 0

    def _missing(self, folder: str, keys: Iterable[str]) -> list[str]:
        return sorted(key for key in keys if not self._resolve(folder, key))

    def _visit(self, holder: Package, manifest: dict[str, Any]) -> None:
        inside = self._listing(f"{holder.folder}/node_modules")
        for key, folder in inside.items():
            self._package(folder, key)
        is_ours = holder.workspace is not None
        if inside and not is_ours:
            wrap = f"{holder.folder}/npm-shrinkwrap.json"
            holder.is_wrapped = self._tree.manager == "npm" and os.path.exists(wrap)
            self._sealed.append((holder, self._packed(holder, manifest) & inside.keys()))
        peers = {} if is_ours else specs.peers(manifest)
        for key, declared in specs.declared(manifest, dev=is_ours).items():
            found = self._resolve(holder.folder, key)
            if target := self._package(found, key) if found else None:
                edge = self._edge(holder, key, declared, target, key in peers)
                target.dependents.append(edge)
                holder.needs.append(edge)
                if edge.is_peer and not target.unchecked and semver.is_range(edge.range):
                    self._lacks_peers |= not semver.satisfies(target.version, edge.range)
            elif key in peers:
                self._lacks_peers |= not table(table(manifest, "peerDependenciesMeta"), key).get("optional")

    def _edge(self, holder: Package, key: str, text: str, target: Package, is_peer: bool) -> Edge:
        field = None
        if rule := self._overrides.find(holder, key, text):
            field, text = rule.field, rule.text
        if text.startswith("catalog:"):
            # A named catalog is not read; a caret is what pnpm saves.
            listed = self._catalog.get(key) if text in ("catalog:", "catalog:default") else None
            field, text = (), listed or f"^{target.text}"
        target.unchecked = target.unchecked or specs.foreign_origin(text)
        wanted = sys.intern(specs.parse(key, text).range)
        return Edge(holder, sys.intern(key), wanted, target, field, is_peer and not rule)

    def _packed(self, holder: Package, manifest: dict[str, Any]) -> set[str]:
        """The dependencies whose versions the package brings with it."""
        bundled = manifest.get("bundleDependencies") or manifest.get("bundledDependencies")
        if holder.is_wrapped or bundled is True:
            return set(self._listing(f"{holder.folder}/node_modules"))
        return set(map(str, bundled)) if isinstance(bundled, list) else set()

    def _seal(self, carrier: Package, keys: Iterable[str]) -> None:
        modules = f"{carrier.folder}/node_modules"
        ahead = [self._packages.get(self._listing(modules)[key]) for key in keys]
        while ahead:
            package = ahead.pop()
            if package and not package.carrier and package.folder.startswith(f"{modules}/"):
                package.carrier = carrier.carrier or carrier
                ahead += [edge.target for edge in package.needs]
                ahead += map(self._packages.get, self._listing(f"{package.folder}/node_modules").values())

    def _is_dev(self, edge: Edge) -> bool:
        folder = edge.holder.workspace
        return folder is not None and edge.key not in specs.declared(self._tree.manifests[folder])

    def _unsaved(self, installed: list[Package]) -> list[str]:
        modules = f"{self._files.root}/node_modules"
        loose = {package.folder for package in installed if not package.dependents}
        keys = [key for key, folder in self._listing(modules).items() if folder in loose]
        for name in ("package-lock.json", "npm-shrinkwrap.json") if keys else ():
            with contextlib.suppress(CheckError):
                lock = self._files.read_json(self._place.folder / name, limit=MAX_LOCKFILE) or {}
                locked = {*table(lock, "packages"), *table(lock, "dependencies")}
                keys = [key for key in keys if not {key, f"node_modules/{key}"} & locked]
        return keys

    def _package(self, folder: str, key: str) -> Package | None:
        if folder not in self._packages:
            if not self._deadline.remaining:
                raise CheckError(
                    f"No time was left to read {self._place.folder}. Raise this checker's timeout."
                )
            self._packages[folder] = None
            with self._noting():
                self._packages[folder] = self._load(Package(folder, key))
        return self._packages[folder]

    def _load(self, package: Package) -> Package | None:
        folder = package.folder
        if folder in self._links:
            package.unchecked = "linked"
            # npm installs the dependencies of a link that stays within the project.
            if self._place.is_global or not self._files.holds(folder) or not os.path.isdir(folder):
                if os.path.isdir(f"{folder}/node_modules") and folder not in self._place.listed:
                    self._result.not_inventoried.append(f"{folder} (linked from {self._place.folder})")
                return package
        manifest = self._files.read_json(f"{folder}/package.json", follow=False)
        if manifest is None:
            if package.unchecked or not os.path.isdir(folder):
                package.unchecked = "linked"
                return package
            return None  # what an uninstall left behind
        _describe(package, manifest)
        package.programs = specs.programs(manifest) if self._place.is_global else ()
        self._ahead.append((package, {key: manifest[key] for key in _FOLLOWED if key in manifest}))
        return package

    def _resolve(self, folder: str, key: str) -> str | None:
        return next(filter(None, (self._listing(each).get(key) for each in self._lookups(folder))), None)

    def _lookups(self, folder: str) -> Iterator[str]:
        while True:
            if not folder.endswith("/node_modules"):
                yield f"{folder}/node_modules"
            if folder == self._files.root or not (
                self._files.holds(folder) or "/node_modules/" in f"{folder}/"
            ):
                return
            folder = os.path.dirname(folder)

    def _listing(self, modules: str) -> dict[str, str]:
        """The real folder of each package in a node_modules."""
        if modules not in self._listings:
            self._listings[modules] = {}
            with self._noting():
                self._listings[modules] = dict(sorted(self._entries(modules)))
        return self._listings[modules]

    def _entries(self, folder: str, scope: str = "") -> Iterator[tuple[str, str]]:
        entries = self._files.entries(folder)
        real = os.path.realpath(folder) if entries else folder
        for name, is_link in entries.items():
            key, path = scope + name, f"{real}/{name}"
            if key == name and name.startswith("@"):
                yield from self._entries(path, f"{name}/")
                continue
            if is_link:
                path = os.path.realpath(path)
                if self._place.is_global or not _is_in_store(path):
                    self._links.add(path)
            yield key, path

    def _mark_from_lockfile(self) -> None:
        """npm's own record also knows what an override or an unsaved install took from elsewhere."""
        root = self._files.root
        with contextlib.suppress(CheckError):  # it is only a cache
            lock = self._files.read_json(f"{root}/{RECORD}", limit=MAX_LOCKFILE)
            for path, entry in table(lock or {}, "packages").items():
                package = self._packages.get(f"{root}/{path}")
                if package and isinstance(entry, dict) and entry.get("version") == package.text:
                    package.unchecked = package.unchecked or _origin(entry.get("resolved"))

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except CheckError as error:
            self._result.errors.append(str(error))


def _describe(package: Package, manifest: dict[str, Any]) -> None:
    name, version = manifest.get("name"), semver.parse(manifest.get("version"))
    package.text = manifest["version"].strip() if version else ""
    if package.unchecked:
        return
    if manifest.get("private") is True:
        package.unchecked = "private"
    elif not (version and specs.is_name(name)):
        package.unchecked = "no valid name and version"
    else:
        package.name, package.version = sys.intern(str(name)), version
        package.unchecked = _origin(manifest.get("_resolved"))  # written by npm 6


def _origin(resolved: object) -> str | None:
    """A registry's packages resolve to a URL too."""
    origin = specs.foreign_origin(resolved) if isinstance(resolved, str) else None
    return None if origin == "from a URL" else origin


def _only(package: Package, is_such: Callable[[Edge], bool]) -> bool:
    return bool(package.dependents) and all(map(is_such, package.dependents))


def _is_in_store(path: str) -> bool:
    parent = Path(path).parent
    return (parent.parent if parent.name.startswith("@") else parent).name == "node_modules"
