"""Finding the configured projects and their workspaces. Runs nothing."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any

from checkers import CheckError, Deadline
from checkers.npm.inventory.locations import Location
from checkers.toolkit.owned_files import OwnedFiles, exists, find, table
from checkers.toolkit.projects.named import named_folders

_YAML_PACKAGES = re.compile(r"^packages:(.*(?:\n(?:[ \t#-].*)?)*)", re.M)
_YAML_ITEM = re.compile(r"""#.*|'([^'\n]*)'|"([^"\n]*)"|^[ \t]*-[ \t]+([^\s'"#]+)""", re.M)


def project_locations(
    patterns: list[str], found: list[Path], errors: list[str], deadline: Deadline
) -> list[Location]:
    named = named_folders(patterns, ["package.json"], "[npm] projects", errors, deadline)
    places: dict[str, Location] = {}
    for folder in (*named, *found):
        place = project_location(folder, deadline.part(0.1))
        places.setdefault(place.files.root, place._replace(is_named=folder in named))
    return [place._replace(listed=frozenset(places)) for place in places.values()]


def project_location(folder: Path, deadline: Deadline) -> Location:
    return _with_workspace_root(Location(folder, OwnedFiles.of(folder), is_global=False), deadline)


def workspaces(
    place: Location, manifest: dict[str, Any], errors: list[str], deadline: Deadline
) -> list[Path]:
    """The folders of a project's workspaces, relative to it."""
    root = Path(place.files.root)
    members: set[Path] = set()
    for pattern in _workspace_patterns(place, manifest):
        bare = pattern.lstrip("!").lstrip("/")
        if ".." in bare:
            outside = [] if pattern.startswith("!") else find(root, bare, errors, deadline)
            errors += [
                f"{place.folder} has the workspace {real} outside it. List that one in [npm] projects."
                for real in map(os.path.realpath, outside)
                if real not in place.listed and exists(Path(real, "package.json"), [])
            ]
            continue
        found = {
            folder
            for folder in find(root, bare, errors, deadline)
            if place.files.holds(os.path.realpath(folder))
        }
        members = members - found if pattern.startswith("!") else members | found
    return [
        member.relative_to(root)
        for member in sorted(members - {root})
        if exists(member / "package.json", errors)
    ]


def _workspace_patterns(place: Location, manifest: dict[str, Any]) -> list[str]:
    file = place.files.read(place.folder / "pnpm-workspace.yaml")
    if file and (block := _YAML_PACKAGES.search(file.text)):
        return [item for groups in _YAML_ITEM.findall(block[1]) if (item := "".join(groups))]
    listed = table(manifest, "workspaces").get("packages") or manifest.get("workspaces")
    return [pattern for pattern in listed if isinstance(pattern, str)] if isinstance(listed, list) else []


def _with_workspace_root(place: Location, deadline: Deadline) -> Location:
    """A workspace's packages are installed in the project above it."""
    real = Path(place.files.root)
    for folder in real.parents:
        above = Location(folder, OwnedFiles.of(folder), is_global=False)
        if above.files.uid == place.files.uid:
            with contextlib.suppress(CheckError):  # a broken file further up is not this project's fault
                manifest = above.files.read_json(folder / "package.json")
                if manifest and real.relative_to(folder) in workspaces(above, manifest, [], deadline):
                    return above
    return place
