"""The commands that install what was found: one chain for each place, run as its owner."""

import os
import pwd
import shlex
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from checkers.npm import semver
from checkers.npm.inventory.locations import Location
from checkers.npm.inventory.node import Node
from checkers.npm.inventory.npmrc import is_trusted
from checkers.npm.inventory.tree import Edge
from checkers.npm.registry.packument import Release
from protocol import Update

_SYSTEM_PREFIXES = (Path("/usr"), Path("/usr/local"))


class Refresh(NamedTuple):
    """Move a package as far as the declared ranges allow."""

    key: str


class Install(NamedTuple):
    """Give a direct dependency a version, and with it a new range."""

    edge: Edge
    release: Release


class Override(NamedTuple):
    """Force a version on a package whose own range forbids it."""

    edge: Edge
    release: Release


Step = Refresh | Install | Override


class Site(NamedTuple):
    place: Location
    node: Node | None
    omits_dev: bool


class Hints:
    def __init__(self) -> None:
        self._steps: dict[tuple[str | None, ...], list[tuple[Site, Step]]] = defaultdict(list)

    def add(self, update: Update, site: Site, steps: list[Step]) -> None:
        self._steps[identity(update)] += [(site, step) for step in steps]

    def command(self, updates: Sequence[Update]) -> str | None:
        by_site: dict[Site, list[Step]] = defaultdict(list)
        for update in updates:
            for site, step in self._steps.get(identity(update), ()):
                by_site[site].append(step)
        commands = [
            f"{_launcher(site)}npm {shlex.join(arguments)}"
            for site, steps in by_site.items()
            if site.place.manager == "npm"  # npm would wreck another manager's tree
            for arguments in _arguments(site, steps)
        ]
        # A control character acts on the terminal that it is pasted into, quoted or not.
        return " && ".join(filter(str.isprintable, commands)) or None


def identity(update: Update) -> tuple[str | None, ...]:
    return update.name, update.current_version, update.new_version, update.source


def _arguments(site: Site, steps: list[Step]) -> Iterator[list[str]]:
    omit = ["--omit=dev"] * site.omits_dev
    overrides = {
        f"overrides[{edge.holder.name}][{edge.key}]": _spec(edge, f"^{release.text}")
        for edge, release in _highest_last([step for step in steps if isinstance(step, Override)])
    }
    if overrides:
        yield ["pkg", "set", *(f"{key}={spec}" for key, spec in overrides.items())]
    installs: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for edge, release in _highest_last([step for step in steps if isinstance(step, Install)]):
        installs[_install_flags(site, edge)][edge.key] = f"{edge.key}@{_spec(edge, release.text)}"
    for flags, specs in installs.items():
        yield ["install", *flags, *omit, *_operands(sorted(specs.values()))]
    if keys := {step.key for step in steps if isinstance(step, Refresh)}:
        yield ["update", *omit, *_operands(sorted(keys))]


def _highest_last(steps: Sequence[tuple[Edge, Release]]) -> list[tuple[Edge, Release]]:
    return sorted(steps, key=lambda step: step[1].version)


def _spec(edge: Edge, wanted: str) -> str:
    return wanted if edge.key == edge.target.name else f"npm:{edge.target.name}@{wanted}"


def _install_flags(site: Site, edge: Edge) -> tuple[str, ...]:
    if site.place.is_global:
        return "-g", "--prefix", str(site.place.folder)
    workspace = [f"--workspace=./{edge.holder.workspace}"] if edge.holder.workspace != Path() else []
    return *workspace, *["--save-exact"] * bool(semver.parse(edge.range))


def _operands(words: list[str]) -> list[str]:
    return ["--", *words] if any(word.startswith("-") for word in words) else words


def _launcher(site: Site) -> str:
    """What goes before `npm`: the owner, the folder, and a Node.js that the admin's PATH lacks."""
    place, node = site.place, site.node
    uid = place.files.uid
    # Not --prefix for a project: that would also hide the global npmrc.
    settings = [] if place.is_global else ["-C", shlex.quote(str(place.folder))]
    if node and node.prefix not in _SYSTEM_PREFIXES and (uid or is_trusted(node.prefix / "bin/node")):
        settings.append(f'PATH={shlex.quote(str(node.prefix / "bin"))}:"$PATH"')
    words = [*_become(uid, place.folder), *(["env", *settings] if settings else [])]
    return "".join(f"{word} " for word in words)


def _become(uid: int, folder: Path) -> list[str]:
    sudo = ["sudo"] if os.geteuid() or shutil.which("sudo") else []
    if uid == 0:
        return sudo
    if uid == os.geteuid():
        return []
    try:
        name = shlex.quote(pwd.getpwuid(uid).pw_name)
    except KeyError:  # sudo refuses a user without an account
        home = shlex.quote(f"HOME={folder}")
        return [*sudo, "setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", "env", home]
    return ["sudo", "-H", "-u", name] if sudo else ["runuser", "-u", name, "--"]
