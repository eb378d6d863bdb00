"""What Composer's settings say for a project: its repositories, their logins, and its PHP."""

import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from checkers import CheckError
from checkers.toolkit.owned_files import OwnedFiles, table
from checkers.toolkit.projects.logins import home_of, is_stranger, own_home

PACKAGIST = {"type": "composer", "url": "https://repo.packagist.org"}
_TYPES = re.compile(
    "composer|vcs|git|github|gitlab|(git-)?bitbucket|forgejo|svn|fossil|perforce|hg|package|artifact|path"
)
_IS_PACKAGIST = re.compile(r"https?://([a-z0-9.-]+\.)?packagist\.org(/|$)")


class Layer(NamedTuple):
    place: str
    config: dict[str, Any]
    repositories: dict[str, Any]
    is_own: bool
    """Whether it speaks for the agent's own user."""


def layers(folder: Path, files: OwnedFiles, manifest: dict[str, Any]) -> list[Layer]:
    """The strongest first, and the agent's own as the last resort. Raises CheckError."""
    # Even root's project is usually someone else's repository.
    found = _pair(folder / "composer.json", manifest, files, is_own=os.geteuid() != 0)
    if is_stranger(files.uid) and (home := home_of(files.uid)):
        theirs = OwnedFiles(os.path.realpath(home), files.uid)
        found += _in_home(_composer_home(home / ".config", home), theirs, is_own=False)
    config = Path(os.environ.get("XDG_CONFIG_HOME") or own_home() / ".config")
    own = Path(os.environ.get("COMPOSER_HOME") or _composer_home(config, own_home()))
    return [*found, *_environment(), *_in_home(own, OwnedFiles("/", 0), is_own=True)]


def listed_repositories(data: dict[str, Any]) -> dict[str, Any]:
    """By name, in order. A repository that is turned off is False."""
    listed = data.get("repositories")
    rows = (
        listed.items() if isinstance(listed, dict) else enumerate(listed if isinstance(listed, list) else ())
    )
    found: dict[str, Any] = {}
    for name, row in rows:
        if isinstance(row, dict) and list(row.values()) == [False]:
            [(name, row)] = row.items()
        found["packagist.org" if name == "packagist" else name if isinstance(name, str) else f"#{name}"] = row
    return found


def repositories(all_layers: list[Layer]) -> list[tuple[dict[str, Any], Layer]]:
    """Those of type `composer`, in the order of asking, each with the layer that names it."""
    found: dict[object, tuple[Any, Layer]] = {}
    for layer in all_layers:
        for name, row in layer.repositories.items():
            found.setdefault((layer.place, name) if name.startswith("#") else name, (row, layer))
    default = found.pop("packagist.org", None)
    rows = [(row, layer) for row, layer in found.values() if isinstance(row, dict)]
    for row, layer in rows:
        if not _TYPES.fullmatch(str(row.get("type"))):  # its packages would be asked for elsewhere
            raise CheckError(
                f"In {layer.place}, a repository has a type that Composer does not know. Correct it."
            )
    if default or not any(_IS_PACKAGIST.match(str(row.get("url"))) for row, _ in rows):
        rows.append(default or (PACKAGIST, all_layers[-1]))
    return [(row, layer) for row, layer in rows if isinstance(row, dict) and row.get("type") == "composer"]


def _composer_home(config: Path, home: Path) -> Path:
    return config / "composer" if os.path.isdir(config / "composer") else home / ".composer"


def _in_home(folder: Path, files: OwnedFiles, *, is_own: bool) -> list[Layer]:
    return _pair(folder / "config.json", files.read_json(folder / "config.json") or {}, files, is_own=is_own)


def _pair(path: Path, data: dict[str, Any], files: OwnedFiles, *, is_own: bool) -> list[Layer]:
    logins = path.with_name("auth.json")
    return [
        Layer(str(logins), files.read_json(logins) or {}, {}, is_own),
        Layer(str(path), table(data, "config"), listed_repositories(data), is_own),
    ]


def _environment() -> list[Layer]:
    try:
        if isinstance(logins := json.loads(os.environ.get("COMPOSER_AUTH") or "{}"), dict):
            return [Layer("COMPOSER_AUTH", logins, {}, True)]
    except ValueError:
        pass
    raise CheckError("COMPOSER_AUTH is not a JSON object. Correct it.")
