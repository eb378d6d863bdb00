"""Which npm settings hold for a tree: npm's own order, with the agent's settings as the last resort."""

import contextlib
import os
import pwd
import re
from datetime import datetime, timedelta, timezone
from fnmatch import fnmatchcase
from pathlib import Path

from pydantic import TypeAdapter

from checkers import CheckError
from checkers.npm.inventory import npmrc
from checkers.npm.inventory.locations import Location, own_home
from checkers.npm.inventory.node import Node, Nodes
from checkers.npm.inventory.npmrc import Layer
from checkers.npm.inventory.owned_files import OwnedFiles
from checkers.npm.registry.packument import Policy

_ADDRESS = re.compile(r"https?://([^\s/]*@)?([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?(/\S*)?", re.I)


class Config:
    """Raises CheckError when a file cannot be read: going on could ask the wrong registry."""

    def __init__(self, place: Location, nodes: Nodes) -> None:
        self.place = place
        self.node = nodes.for_tree(place.folder, place.files.uid)
        self._nodes = nodes
        self.layers = _layers(place, self.node, nodes.system)
        self._exempt = re.findall(r"[^,\s]+", get(self.layers, "min-release-age-exclude") or "")
        self._policy = Policy(
            tag=get(self.layers, "tag") or "latest",
            node=self.node.version if self.node else None,
            npm=self.node.npm_version if self.node else None,
            before=self._before(),
        )

    def registry_url(self, scope: str | None) -> str:
        for key in (f"{scope}:registry", "registry") if scope else ("registry",):
            if layer := find(self.layers, key):
                return _checked_url(layer, key)
        if url := self._nodes.default_registry(self.node):
            return url
        raise CheckError(
            f"No npm was found to name the default registry. Set registry= in {own_home() / '.npmrc'}."
        )

    def policy(self, name: str) -> Policy:
        exempt = any(fnmatchcase(name, pattern) for pattern in self._exempt)
        return self._policy._replace(before=None) if exempt else self._policy

    def _before(self) -> datetime | None:
        for layer in self.layers:
            try:
                if date := get([layer], "before"):
                    before = TypeAdapter(datetime).validate_python(date)
                    return before.replace(tzinfo=before.tzinfo or timezone.utc)
                if days := get([layer], "min-release-age"):
                    return datetime.now(timezone.utc) - timedelta(float(days)) if float(days) else None
            except (ValueError, OverflowError):
                raise CheckError(
                    f"In {layer.place}, before must be a date such as 2026-01-31, "
                    "and min-release-age a number of days. Correct it."
                ) from None
        return None


def find(layers: list[Layer], key: str) -> Layer | None:
    """The strongest layer that gives `key` a value."""
    return next((layer for layer in layers if layer.values.get(key, "") not in ("", "null")), None)


def get(layers: list[Layer], key: str) -> str | None:
    return layer.values[key] if (layer := find(layers, key)) else None


def _checked_url(layer: Layer, key: str) -> str:
    url = layer.values[key]
    if "${" in url:
        raise CheckError(
            f"In {layer.place}, {key} uses a variable that the agent cannot fill in. Write it out."
        )
    if not _ADDRESS.fullmatch(url):
        raise CheckError(f"In {layer.place}, {key} is not an http or https address. Correct it.")
    return url.rstrip("/") + "/"


def _layers(place: Location, node: Node | None, system: Node | None) -> list[Layer]:
    uid, as_root = place.files.uid, os.geteuid() == 0
    environment = npmrc.environment()
    own_file = npmrc.path_setting(environment.values.get("userconfig", ".npmrc"), own_home())
    own = (
        npmrc.load(own_file, OwnedFiles.of(own_file.parent)) if os.access(own_file.parent, os.X_OK) else None
    )
    own_layers = [own] if own else []
    # Even root's project is usually someone else's repository.
    project = (
        [] if place.is_global else [npmrc.load(place.folder / ".npmrc", place.files, may_trust=not as_root)]
    )
    user = _owners_file(uid) if as_root and uid else own_layers
    prefix = place.folder if place.is_global else None
    return [
        environment,
        *project,
        *user,
        *_installed(node, prefix, [environment, *user]),
        *own_layers,
        *_installed(system, None, [environment]),
    ]


def _owners_file(uid: int) -> list[Layer]:
    with contextlib.suppress(KeyError):
        home = pwd.getpwuid(uid).pw_dir
        return [npmrc.load(Path(home, ".npmrc"), OwnedFiles(os.path.realpath(home), uid))]
    return []


def _installed(node: Node | None, prefix: Path | None, stronger: list[Layer]) -> list[Layer]:
    """The global npmrc, and the one built into npm."""
    builtin = [npmrc.load(node.npm / "npmrc", node.files)] if node and node.npm else []
    trusted = [layer for layer in (*stronger, *builtin) if layer.trusted]
    if named := get(trusted, "globalconfig"):
        path = npmrc.path_setting(named, own_home())
        return [npmrc.load(path, OwnedFiles.of(path.parent)), *builtin]
    if not prefix and (named := get(trusted, "prefix")):
        prefix = npmrc.path_setting(named, own_home())
    folders = dict.fromkeys(filter(None, (prefix, node.prefix if node else None)))
    return [*(npmrc.load(folder / "etc/npmrc", OwnedFiles.of(folder)) for folder in folders), *builtin]
