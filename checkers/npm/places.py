"""The places that hold a tree of packages: prefixes, and projects with their workspaces."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from checkers.base import CheckError
from checkers.deadline import Deadline
from checkers.npm.patterns import exists, find
from checkers.npm.territory import Territory, table

_YAML_PACKAGES = re.compile(r"^packages:(.*(?:\n(?:[ \t#-].*)?)*)", re.M)
_YAML_ITEM = re.compile(r"""#.*|'([^'\n]*)'|"([^"\n]*)"|^[ \t]*-[ \t]+([^\s'"#]+)""", re.M)
_MANAGERS = {
    "node_modules/.modules.yaml": "pnpm",
    "node_modules/.yarn-integrity": "Yarn",
    "node_modules/.yarn-state.yml": "Yarn",
    "node_modules/.package-lock.json": "npm",
    "bun.lock": "Bun",
    "bun.lockb": "Bun",
}


class Place(NamedTuple):
    folder: Path
    territory: Territory
    is_global: bool

    @property
    def manager(self) -> str:
        """What last installed the tree."""
        marks = [(0.0, "npm")]
        for mark, manager in _MANAGERS.items():
            with contextlib.suppress(OSError):
                marks.append(((self.folder / mark).lstat().st_mtime, manager))
        return "npm" if self.is_global else max(marks)[1]


def prefix_place(prefix: Path) -> Place:
    """It belongs to the first user who can decide what its folder of packages is."""
    root = Path(os.path.realpath(prefix))
    uid = 0
    with contextlib.suppress(OSError):  # reading the tree will say so
        for step in (root, root / "lib", root / "lib/node_modules"):
            uid = uid or step.lstat().st_uid
    return Place(prefix, Territory(str(root / "lib"), uid), is_global=True)


def project_places(patterns: list[str], errors: list[str], deadline: Deadline) -> list[Place]:
    places: dict[str, Place] = {}
    for pattern in patterns:
        known = len(errors)
        try:
            matches = find(Path("/"), os.path.expanduser(pattern), errors, deadline.part(0.5))
        except CheckError as error:
            errors.append(str(error))
            continue
        folders = [match.parent if match.name == "package.json" else match for match in matches]
        folders = [folder for folder in folders if exists(folder / "package.json", errors)]
        if not folders and len(errors) == known:
            errors.append(f"No package.json is in {pattern}. Correct it in [npm] projects, or take it out.")
        for folder in folders:
            place = _with_workspace_root(
                Place(folder, Territory.of(folder), is_global=False), deadline.part(0.1)
            )
            places.setdefault(place.territory.root, place)
    return list(places.values())


def workspaces(place: Place, manifest: dict[str, Any], errors: list[str], deadline: Deadline) -> list[Path]:
    """The folders of a project's workspaces, relative to it."""
    root = Path(place.territory.root)
    members: set[Path] = set()
    for pattern in _workspace_patterns(place, manifest):
        bare = pattern.lstrip("!").lstrip("/")
        if ".." in bare:
            errors.append(f"{place.folder} has a workspace outside it. List that one in [npm] projects.")
            continue
        found = {
            folder
            for folder in find(root, bare, errors, deadline)
            if place.territory.holds(os.path.realpath(folder))
        }
        members = members - found if pattern.startswith("!") else members | found
    return [
        member.relative_to(root)
        for member in sorted(members - {root})
        if exists(member / "package.json", errors)
    ]


def _workspace_patterns(place: Place, manifest: dict[str, Any]) -> list[str]:
    file = place.territory.read(place.folder / "pnpm-workspace.yaml")
    if file and (block := _YAML_PACKAGES.search(file.text)):
        return [item for groups in _YAML_ITEM.findall(block[1]) if (item := "".join(groups))]
    listed = table(manifest, "workspaces").get("packages") or manifest.get("workspaces")
    return [pattern for pattern in listed if isinstance(pattern, str)] if isinstance(listed, list) else []


def _with_workspace_root(place: Place, deadline: Deadline) -> Place:
    """A workspace's packages are installed in the project above it."""
    real = Path(place.territory.root)
    for folder in real.parents:
        above = Place(folder, Territory.of(folder), is_global=False)
        if above.territory.uid == place.territory.uid:
            with contextlib.suppress(CheckError):  # a broken file further up is not this project's fault
                manifest = above.territory.read_json(folder / "package.json")
                if manifest and real.relative_to(folder) in workspaces(above, manifest, [], deadline):
                    return above
    return place
