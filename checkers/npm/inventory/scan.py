"""Reading a tree from disk. Each package's own package.json says what is installed, not a lockfile."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from checkers import CheckError, Deadline, Result
from checkers.npm import semver
from checkers.npm.inventory import specs
from checkers.npm.inventory.locations import Location, workspaces
from checkers.npm.inventory.owned_files import table
from checkers.npm.inventory.tree import Edge, Package, Tree

_MAX_LOCKFILE = 32 * 1024 * 1024


class Scan:
    """Follows dependencies as Node.js does, so that pnpm's layout reads like npm's."""

    def __init__(self, place: Location, deadline: Deadline, result: Result) -> None:
        self._place, self._deadline, self._result = place, deadline, result
        self._files = place.files
        self._listings: dict[str, dict[str, str]] = {}
        self._links: set[str] = set()
        self._packages: dict[str, Package | None] = {}
        self._ahead: deque[tuple[Package, dict[str, str], set[str] | None]] = deque()
        self._overrides: dict[str, Any] = {}

    def read(self) -> Tree:
        """Raises CheckError when nothing of it can be read."""
        tree = Tree(self._place)
        if self._place.is_global:
            root = self._files.root
            self._start(root, Path(), dict.fromkeys(self._listing(f"{root}/node_modules"), "*"))
        else:
            self._start_project(tree)
        while self._ahead:
            self._visit(*self._ahead.popleft())
        installed = [package for package in self._packages.values() if package and package.workspace is None]
        if not self._place.is_global:
            self._mark_from_lockfile()
        tree.packages = [package for package in installed if not package.unchecked]
        self._result.not_checked += [
            f"{each.name} ({each.unchecked})" for each in installed if each.unchecked
        ]
        return tree

    def _start(self, folder: str, workspace: Path, requires: dict[str, str]) -> None:
        self._packages[folder] = package = Package(folder, "", workspace=workspace)
        self._ahead.append((package, requires, None))

    def _start_project(self, tree: Tree) -> None:
        root, folder = self._files.root, self._place.folder
        manifests = {Path(): self._files.read_json(folder / "package.json")}
        if (top := manifests[Path()]) is None:
            raise CheckError(f"{folder / 'package.json'} is a link that leads nowhere. Repair it.")
        if any(os.path.lexists(folder / name) for name in (".pnp.cjs", ".pnp.js")):
            self._result.not_checked.append(f"{folder} (Yarn Plug'n'Play)")
            return
        self._overrides = table(top, "overrides")
        for workspace in workspaces(self._place, top, self._result.errors, self._deadline):
            with self._noting():
                manifests[workspace] = self._files.read_json(folder / workspace / "package.json")
        missing = []
        for workspace, manifest in manifests.items():
            if (
                manifest is not None
                and (real := os.path.realpath(f"{root}/{workspace}")) not in self._packages
            ):
                self._start(real, workspace, specs.declared(manifest, dev=True))
                optional = table(manifest, "optionalDependencies")
                missing += self._missing(real, table(manifest, "dependencies").keys() - optional)
                tree.omits_dev |= bool(self._missing(real, table(manifest, "devDependencies")))
        is_empty = not any(self._listings.values())
        if is_empty and tree.omits_dev:
            self._result.not_checked.append(f"{folder} (nothing installed)")
        if is_empty and missing:
            raise CheckError(
                f"Nothing is installed in {folder}. Install it, or take it out of [npm] projects."
            )
        self._result.not_checked += [f"{key} (not installed in {folder})" for key in missing]

    def _missing(self, folder: str, keys: Iterable[str]) -> list[str]:
        return sorted(key for key in keys if not self._resolve(folder, key))

    def _visit(self, holder: Package, requires: dict[str, str], loose: set[str] | None) -> None:
        for key, folder in self._listing(f"{holder.folder}/node_modules").items():
            carrier = holder.carrier or (holder if self._seals(holder, key, loose) else None)
            self._package(folder, key, carrier)
        for key, declared in requires.items():
            if (found := self._resolve(holder.folder, key)) and (target := self._package(found, key, None)):
                text = self._overridden(holder, key) or declared
                target.unchecked = target.unchecked or specs.foreign_origin(text)
                # The range of a pnpm catalog is written elsewhere; a caret is what pnpm saves.
                wanted = f"^{target.text}" if text.startswith("catalog:") else specs.parse(key, text).range
                edge = Edge(
                    holder, sys.intern(key), sys.intern(wanted), target, overridden=text is not declared
                )
                target.dependents.append(edge)

    def _seals(self, holder: Package, key: str, loose: set[str] | None) -> bool:
        if holder.workspace is not None:
            return False
        if self._place.is_global or os.path.exists(f"{holder.folder}/npm-shrinkwrap.json"):
            return True
        return loose is not None and key not in loose

    def _overridden(self, holder: Package, key: str) -> str | None:
        text = table(self._overrides, holder.name).get(key) or self._overrides.get(key)
        return text if isinstance(text, str) and not text.startswith("$") else None

    def _package(self, folder: str, key: str, carrier: Package | None) -> Package | None:
        if folder not in self._packages:
            if not self._deadline.remaining:
                raise CheckError(
                    f"No time was left to read {self._place.folder}. Raise this checker's timeout."
                )
            self._packages[folder] = None
            with self._noting():
                self._packages[folder] = self._load(Package(folder, key, carrier=carrier))
        return self._packages[folder]

    def _load(self, package: Package) -> Package | None:
        folder = package.folder
        if folder in self._links:
            package.unchecked = "linked"
            # npm installs the dependencies of a link that stays within the project.
            if self._place.is_global or not self._files.holds(folder) or not os.path.isdir(folder):
                return package
        manifest = self._files.read_json(f"{folder}/package.json", follow=False)
        if manifest is None:
            if package.unchecked or not os.path.isdir(folder):
                package.unchecked = "linked"
                return package
            return None  # what an uninstall left behind
        _describe(package, manifest)
        requires = specs.declared(manifest)
        self._ahead.append((package, requires, _not_bundled(manifest, requires)))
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
            lock = self._files.read_json(f"{root}/node_modules/.package-lock.json", limit=_MAX_LOCKFILE)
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
    if package.unchecked:
        return
    if manifest.get("private") is True:
        package.unchecked = "private"
    elif not (version and specs.is_name(name)):
        package.unchecked = "no valid name and version"
    else:
        package.name, package.text, package.version = (
            sys.intern(str(name)),
            manifest["version"].strip(),
            version,
        )
        package.unchecked = _origin(manifest.get("_resolved"))  # written by npm 6


def _origin(resolved: object) -> str | None:
    """A registry's packages resolve to a URL too."""
    origin = specs.foreign_origin(resolved) if isinstance(resolved, str) else None
    return None if origin == "from a URL" else origin


def _not_bundled(manifest: dict[str, Any], requires: dict[str, str]) -> set[str] | None:
    """The dependencies that a package leaves out of its bundle; None when it has no bundle."""
    bundled = manifest.get("bundleDependencies") or manifest.get("bundledDependencies")
    if not bundled:
        return None
    return {key for key in requires if isinstance(bundled, list) and key not in bundled}


def _is_in_store(path: str) -> bool:
    parent = Path(path).parent
    return (parent.parent if parent.name.startswith("@") else parent).name == "node_modules"
