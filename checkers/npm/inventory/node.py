"""The Node.js and npm that a tree is used with, known from their files."""

import contextlib
import os
import re
from functools import cached_property
from pathlib import Path

from checkers import CheckError, Deadline, run
from checkers.npm import semver
from checkers.npm.inventory.npmrc import is_trusted
from checkers.npm.inventory.prefixes import on_path
from checkers.npm.semver import Version
from checkers.toolkit.owned_files import OwnedFiles

# Where the default settings are written, from npm 10 back to npm 6.
_DEFAULTS = (
    "node_modules/@npmcli/config/lib/definitions/definitions.js",
    "lib/utils/config/definitions.js",
    "lib/config/defaults.js",
)
_REGISTRY = re.compile(r"""(?:\(\s*'registry',\s*\{\s*default|\bregistry):\s*'(https://[^'\s]+)'""")
_HEADER_NUMBER = re.compile(r"^#define NODE_(?:MAJOR|MINOR|PATCH)_VERSION (\d+)", re.M)


class Node:
    """One installation. What cannot be read of it is None, and then restricts nothing."""

    def __init__(self, prefix: Path, deadline: Deadline, npm_command: Path | None = None) -> None:
        self.prefix = prefix
        self.files = OwnedFiles.of(prefix)
        self._deadline = deadline
        folders = [prefix / "lib/node_modules/npm", prefix / "share/nodejs/npm"]
        if npm_command:
            folders.insert(0, npm_command.parent.parent)
        self.npm = next((folder for folder in folders if os.path.exists(folder / "bin/npm-cli.js")), None)

    @cached_property
    def version(self) -> Version | None:
        with contextlib.suppress(CheckError):
            if header := self.files.read(self.prefix / "include/node/node_version.h"):
                return semver.parse(".".join(_HEADER_NUMBER.findall(header.text)))
            if is_trusted(program := self.prefix / "bin/node"):
                answer = run([program, "--version"], self._deadline.part(0.1), inherit_env=False)
                return semver.parse(answer.stdout)
        return semver.parse(self.prefix.name)  # as version managers name their folders

    @cached_property
    def npm_version(self) -> Version | None:
        with contextlib.suppress(CheckError):
            if self.npm and (manifest := self.files.read_json(self.npm / "package.json")):
                return semver.parse(manifest.get("version"))
        return None

    @cached_property
    def default_registry(self) -> str | None:
        for name in _DEFAULTS:
            with contextlib.suppress(CheckError):
                file = self.npm and self.files.read(self.npm / name)
                if file and (match := _REGISTRY.search(file.text)):
                    return match[1]
        return None


class Nodes:
    """The host's installations."""

    def __init__(self, prefixes: list[Path], deadline: Deadline) -> None:
        self._others = {
            prefix: Node(prefix, deadline) for prefix in prefixes if os.path.lexists(prefix / "bin/node")
        }
        program = on_path("node")
        self.system = Node(program.parent.parent, deadline, on_path("npm")) if program else None

    def for_tree(self, folder: Path, uid: int) -> Node | None:
        """A prefix's own; else the newest of a tree's owner, unless the agent's PATH speaks for that user."""
        if folder in self._others and not (self.system and self.system.prefix == folder):
            return self._others[folder]
        owned = [node for node in self._others.values() if node.files.uid == uid]
        if self.system and (uid in (0, os.geteuid()) or not owned):
            return self.system
        return max(owned, key=lambda node: node.version or (), default=None)

    def default_registry(self, node: Node | None) -> str | None:
        """npm's built-in registry, from the nearest installation that has an npm."""
        others = sorted(self._others.values(), key=lambda other: not is_trusted(other.prefix))
        nodes = filter(None, (node, self.system, *others))
        return next(filter(None, (each.default_registry for each in nodes)), None)
