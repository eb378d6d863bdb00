"""The command lines that make moves, in the words of each package manager."""

import copy
import json
import pwd
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from checkers.npm import semver
from checkers.npm.inventory import specs
from checkers.npm.inventory.npmrc import get, is_trusted
from checkers.npm.inventory.tree import Edge, Field
from checkers.npm.moves import Move
from checkers.npm.registry.catalog import View
from checkers.toolkit.hints import command
from checkers.toolkit.owned_files import table

_SYSTEM_PREFIXES = (Path("/usr"), Path("/usr/local"))
_Manifests = dict[Path, dict[str, Any]]


class Commands:
    """For one place. It remembers what its earlier steps have written into the manifests."""

    def __init__(self, view: View) -> None:
        self._tree, self._node = view.tree, view.config.node
        self._saves = get(view.config.layers, "save") is not None
        self._manifests = view.tree.manifests

    def step(self, moves: list[Move]) -> str:
        """A release that the manager would not choose is pinned for one install, and then set free."""
        if self._tree.place.is_global:
            return " && ".join(self.by_hand(moves))
        pinned, final = self._edited(moves, pin=True), self._edited(moves, pin=False)
        before, self._manifests = self._manifests, final
        lines = [*self._edits(before, pinned), *self._apply(moves)]
        unpin = [*self._edits(pinned, final), self._install()] if pinned != final else []
        if final == before:  # then taking the pins off is also the undoing
            return "; ".join(" && ".join(part) for part in (lines, unpin) if part)
        # A manifest and a lockfile that disagree would break the next clean install.
        undo = list(self._edits(pinned, before))
        if unpin or self._tree.manager != "npm":  # only npm writes no lockfile when it fails
            undo.append(self._install())
        otherwise = undo[0] if len(undo) == 1 else f"{{ {'; '.join(undo)}; }}"
        return f"{' && '.join(lines + unpin)} || {otherwise}"

    def by_hand(self, moves: list[Move]) -> list[str]:
        """Single commands, for the admin to choose from."""
        if self._tree.place.is_global:
            flags = "-g", "--prefix", str(self._tree.place.folder)
            return [
                self._run("npm", "install", *flags, *_operands([_named(m, m.release.text)])) for m in moves
            ]
        edges = [move.edge for move in moves]
        if self._tree.manager == "npm" and all(edge.is_direct and edge.override is None for edge in edges):
            return [self._npm_install(move) for move in moves]
        return [*self._edits(self._manifests, self._edited(moves, pin=True)), *self._apply(moves)]

    def _npm_install(self, move: Move) -> str:
        folder = move.edge.holder.workspace
        flags = [f"--workspace=./{folder}"] if folder != Path() else []
        wanted = move.range if move.is_choice else move.release.text
        flags += ["--save-exact"] * bool(semver.parse(move.range))
        return self._run("npm", "install", *flags, *self._npm_flags(), *_operands([_named(move, wanted)]))

    def _apply(self, moves: list[Move]) -> list[str]:
        if self._tree.manager == "npm":
            # A bare `npm install` would also run the project's own build, perhaps without its tools.
            keys = _operands(move.edge.key for move in moves)
            return [self._run("npm", "update", *["--no-save"] * self._saves, *self._npm_flags(), *keys)]
        free = [move.edge for move in moves if move.is_choice and not move.leaves_range]
        if not free:
            return [self._install()]
        if self._tree.manager == "pnpm":
            # Outside a workspace, --recursive would skip indirect packages and update any project below.
            everywhere = ["--recursive", "--include-workspace-root"] * (len(self._manifests) > 1)
            flags = *everywhere, "--no-save", "--lockfile-only"
            lines = [self._install()] * (len(free) < len(moves))
            for direct in True, False:  # once a name is a direct dependency, pnpm looks below no other
                edges = [edge for edge in free if edge.is_direct == direct]
                if names := _operands(name for edge in edges for name in (edge.key, edge.target.name)):
                    lines.append(self._run("pnpm", "update", *flags, *names))
            return [*lines, self._install()]
        keys = _operands(edge.key for edge in free)
        return [self._run("yarn", "up", "-R", "--mode=update-lockfile", *keys), self._install()]

    def _install(self) -> str:
        production = self._tree.omits_dev
        match self._tree.manager:
            case "npm":  # it only brings the lockfile's ranges in step
                flags = "--ignore-scripts", *["--save"] * self._saves, *self._npm_flags()
                return self._run("npm", "install", *flags)
            case "pnpm":
                return self._run("pnpm", "install", "--no-frozen-lockfile", *["--prod"] * production)
            case "Yarn" if production:
                return self._run("yarn", "workspaces", "focus", "--all", "--production")
        return self._run("yarn", "install", *["--production"] * production)

    def _npm_flags(self) -> list[str]:
        """So that it installs as before, whatever NODE_ENV says in the admin's shell."""
        tree = self._tree
        flags = {
            "--omit=dev": tree.omits_dev,
            "--include=dev": tree.has_dev,
            "--legacy-peer-deps": tree.ignores_peers,
        }
        return [flag for flag, holds in flags.items() if holds]

    def _edited(self, moves: list[Move], *, pin: bool) -> _Manifests:
        manifests = copy.deepcopy(self._manifests)
        for move in sorted(moves, key=lambda move: move.release):
            pins = pin and not move.is_choice
            if pins or move.leaves_range:
                text = _spec(move.edge, move.release.text if pins else move.range)
                for folder, field in self._fields(move):
                    _put(manifests[folder], field, text)
        return manifests

    def _fields(self, move: Move) -> Iterator[tuple[Path, Field]]:
        """Where the edge's range is written, or an override for it must be."""
        edge = move.edge
        if edge.override:
            yield Path(), edge.override
        elif not edge.is_direct:
            yield Path(), _override_for(self._tree.manager, edge)
        if (folder := edge.holder.workspace) is not None:
            for section in specs.SECTIONS:
                text = table(self._tree.manifests[folder], section).get(edge.key)
                if isinstance(text, str) and specs.parse(edge.key, text).range == edge.range:
                    yield folder, (section, edge.key)

    def _edits(self, before: _Manifests, after: _Manifests) -> Iterator[str]:
        for folder, manifest in after.items():
            changes = dict(_changes(before[folder], manifest, ""))
            # In a workspace's own folder npm would look for it by name, which it need not have.
            npm = ["npm", "pkg", *[f"--prefix=./{folder}"] * (folder != Path())]
            if values := {name: value for name, value in changes.items() if value is not None}:
                plain = all(isinstance(value, str) for value in values.values())
                pairs = (f"{name}={value if plain else json.dumps(value)}" for name, value in values.items())
                yield self._run(*npm, "set", *["--json"] * (not plain), *pairs)
            if gone := [name for name in changes if name not in values]:
                yield self._run(*npm, "delete", *gone)

    def _run(self, *words: str) -> str:
        """As the owner, with a Node.js that the admin's PATH lacks."""
        place, node = self._tree.place, self._node
        uid = place.files.uid
        own = node and node.prefix not in _SYSTEM_PREFIXES and (uid or is_trusted(node.prefix / "bin/node"))
        # Not --prefix for a project: that would also hide the global npmrc.
        cwd = None if place.is_global and _has_home(uid) else place.folder
        return command(*words, user=uid, cwd=cwd, path=node.prefix / "bin" if node and own else None)


def _has_home(uid: int) -> bool:
    try:
        return bool(pwd.getpwuid(uid))
    except KeyError:
        return False


def _override_for(manager: str, edge: Edge) -> Field:
    """As narrow as the manager can say it, so that it ends when the holder asks for a fixed version."""
    holder = edge.holder.dependents[0].key if edge.holder.dependents else edge.holder.name
    match manager:
        case "npm":
            return "overrides", holder, f"{edge.key}@{edge.target.text}"
        case "pnpm":
            return "pnpm", "overrides", f"{edge.holder.name}>{edge.key}@{edge.target.text}"
        case "Yarn":
            return "resolutions", f"{edge.holder.name}/{edge.key}@npm:{edge.range}"
    return "resolutions", f"**/{holder}/{edge.key}"


def _put(manifest: dict[str, Any], field: Field, text: str) -> None:
    *parents, last = field
    for key in parents:
        value = manifest.get(key)  # npm's short form of an override that has none below it
        manifest[key] = {".": value} if isinstance(value, str) else table(manifest, key)
        manifest = manifest[key]
    manifest[last] = text


def _changes(before: dict[str, Any], after: dict[str, Any], parent: str) -> Iterator[tuple[str, Any]]:
    """Each field as `npm pkg` names it, with its new value or None."""
    changed = [key for key in {**before, **after} if before.get(key) != after.get(key)]
    if any(set(key) & set("=[]") or key.isdigit() for key in changed):  # it has no way to name these
        yield parent, after
        return
    for key in changed:
        name, old, new = f"{parent}[{key}]" if parent else key, before.get(key, {}), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict) and new:
            yield from _changes(old, new, name)
        else:
            yield name, new


def _spec(edge: Edge, wanted: str) -> str:
    return wanted if edge.key == edge.target.name else f"npm:{edge.target.name}@{wanted}"


def _named(move: Move, wanted: str) -> str:
    return f"{move.edge.key}@{_spec(move.edge, wanted)}"


def _operands(words: Iterable[str]) -> list[str]:
    unique = sorted(set(words))
    return ["--", *unique] if any(word.startswith("-") for word in unique) else unique
