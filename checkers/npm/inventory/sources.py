"""The files that hold a tree's settings, in its manager's order. The agent's own are the last resort."""

import os
import stat
from collections.abc import Iterable
from pathlib import Path

from checkers import CheckError
from checkers.npm.inventory import managers, npmrc
from checkers.npm.inventory.locations import Location
from checkers.npm.inventory.node import Node
from checkers.npm.inventory.npmrc import Layer
from checkers.npm.inventory.prefixes import ROOT, YARN_HOME_OF_ROOT
from checkers.toolkit.owned_files import OwnedFiles
from checkers.toolkit.projects.logins import home_of, is_stranger, own_home

_YARN, _YARN_1, _PNPM, _BUN = ".yarnrc.yml", ".yarnrc", "pnpm-workspace.yaml", "bunfig.toml"
_BY_MARK = {
    "node_modules/.yarn-state.yml": _YARN,
    "node_modules/.yarn-integrity": _YARN_1,
    "node_modules/.modules.yaml": _PNPM,
    "bun.lock": _BUN,
    "bun.lockb": _BUN,
}
_READERS = {
    _YARN: managers.yarnrc_yml,
    _YARN_1: managers.yarnrc,
    _PNPM: managers.pnpm_yaml,
    _BUN: managers.bunfig,
    "config.yaml": managers.pnpm_yaml,
    ".bunfig.toml": managers.bunfig,
}
_IN_HOME = {
    _YARN: [_YARN],
    _YARN_1: [_YARN_1],
    _PNPM: [".config/pnpm/config.yaml", ".config/pnpm/auth.ini", ".config/pnpm/rc"],
    _BUN: [".bunfig.toml", ".config/.bunfig.toml"],
}


class Sources:
    def __init__(self, place: Location) -> None:
        self._place = place
        self._as_root = os.geteuid() == 0
        self._is_strangers = is_stranger(place.files.uid)
        self._home = home_of(place.files.uid) if self._is_strangers else own_home()

    def layers(self, node: Node | None, system: Node | None) -> list[Layer]:
        """The strongest first. Raises CheckError."""
        place, environment = self._place, npmrc.environment()
        present = [name for name in _IN_HOME if not place.is_global and os.path.lexists(place.folder / name)]
        used = [name for name in _IN_HOME if name == _BY_MARK.get(mark)] if (mark := place.mark) else present
        project = self._in_project(".npmrc", upward=_YARN_1 in used)
        own = self._own(environment)
        if layer := npmrc.find(project if self._is_strangers else [environment, *project], "userconfig"):
            user = [self._named(layer, self.path(layer, "userconfig"))]
        else:
            user = self._in_home([".npmrc"]) if self._is_strangers else own
        return [
            *self._of_manager(_YARN, used),
            *self._of_manager(_BUN, used),
            *(self._in_project(_PNPM) if _PNPM in used else ()),
            environment,
            *project,
            *self._in_home(_IN_HOME[_PNPM] if _PNPM in used else ()),
            *user,
            *self._of_manager(_YARN_1, used),
            *self._installed(node, place.folder if place.is_global else None, [environment, *project, *user]),
            *(_scopes(layer) for name in present if name not in used for layer in self._in_project(name)),
            *own,
            *self._installed(system, None, [environment]),
        ]

    def path(self, layer: Layer, key: str) -> Path:
        """The file that a setting names. npm starts a relative path in the project, Yarn beside its file."""
        value, place = layer.values[key], self._place
        if not value.isprintable():
            raise CheckError(f"In {layer.place}, {key} holds a control character. Correct it.")
        if value.startswith(("~", "$")):
            return npmrc.path_setting(value, (None if layer.trusted else self._home) or own_home())
        if layer.uid == place.files.uid and os.path.lexists(place.folder / value):
            return place.folder / value
        return (Path(layer.place).parent if os.path.isabs(layer.place) else own_home()) / value

    def _own(self, environment: Layer) -> list[Layer]:
        path = npmrc.path_setting(environment.values.get("userconfig", ".npmrc"), own_home())
        return [npmrc.load(path, OwnedFiles.of(path.parent))] if os.access(path.parent, os.X_OK) else []

    def _of_manager(self, name: str, used: list[str]) -> list[Layer]:
        if name not in used:
            return []
        layers = self._in_project(name, upward=name != _BUN) + self._in_home(_IN_HOME[name])
        if name == _YARN_1 and self._place.files.uid == 0:
            layers.append(_load(ROOT / YARN_HOME_OF_ROOT / name, OwnedFiles(str(ROOT), 0)))
        return layers

    def _in_project(self, name: str, *, upward: bool = False) -> list[Layer]:
        """Yarn also reads the folders above, of which only the files of the owner and of root are taken."""
        place = self._place
        if place.is_global:
            return []
        found = [(place.folder / name, place.files)]
        for folder in Path(place.files.root).parents if upward else ():
            if folder != self._home and (uid := _owner(folder / name)) in (0, place.files.uid):
                found.append((folder / name, OwnedFiles(place.files.root, uid)))
        # Even root's project is usually someone else's repository.
        return [_load(path, files, may_trust=not self._as_root) for path, files in found]

    def _in_home(self, names: Iterable[str]) -> list[Layer]:
        if not (self._home and os.path.isdir(self._home)):
            return []
        uid = self._place.files.uid if self._is_strangers else os.geteuid()
        return [_load(self._home / name, OwnedFiles(os.path.realpath(self._home), uid)) for name in names]

    def _named(self, layer: Layer, path: Path) -> Layer:
        """A stranger's setting may name their own files, and those of root that anyone can read."""
        if layer.trusted or (npmrc.is_trusted(path) and path.stat().st_mode & stat.S_IROTH):
            return npmrc.load(path, OwnedFiles.of(path.parent), may_trust=layer.trusted)
        return npmrc.load(path, OwnedFiles(self._place.files.root, layer.uid), may_trust=False)

    def _installed(self, node: Node | None, prefix: Path | None, stronger: list[Layer]) -> list[Layer]:
        """The global npmrc, and the one built into npm."""
        builtin = [npmrc.load(node.npm / "npmrc", node.files)] if node and node.npm else []
        layers = [*stronger, *builtin]
        if layer := npmrc.find(layers, "globalconfig"):
            return [self._named(layer, self.path(layer, "globalconfig")), *builtin]
        layer = None if prefix else npmrc.find(layers, "prefix")
        named = [self._named(layer, self.path(layer, "prefix") / "etc/npmrc")] if layer else []
        folders = dict.fromkeys(filter(None, (prefix, node.prefix if node else None)))
        return [*named, *(npmrc.load(each / "etc/npmrc", OwnedFiles.of(each)) for each in folders), *builtin]


def _load(path: Path, files: OwnedFiles, *, may_trust: bool = True) -> Layer:
    return npmrc.load(path, files, may_trust=may_trust, reader=_READERS.get(path.name))


def _scopes(layer: Layer) -> Layer:
    """The file of a manager that did not install the tree still tells which names are private."""
    kept = {key: value for key, value in layer.values.items() if key.startswith(("@", "//", "$"))}
    return layer._replace(values={key: value for key, value in kept.items() if not key.startswith("@:")})


def _owner(path: Path) -> int:
    try:
        return path.lstat().st_uid
    except OSError:
        return -1
