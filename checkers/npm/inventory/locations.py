"""Where trees of packages are: global prefixes, and projects with their workspaces. Runs nothing."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from checkers import CheckError, Deadline
from checkers.npm.inventory import npmrc
from checkers.npm.inventory.owned_files import OwnedFiles, exists, find, table
from checkers.toolkit.files import homes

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
_SYSTEM = ("usr/local", "usr", "opt/node*", "usr/local/lib/nodejs/*", "{usr/local,opt}/nvm/versions/node/*")
_IN_HOME = (
    ".nvm/versions/node/*",
    ".fnm/node-versions/*/installation",
    ".asdf/installs/nodejs/*",
    ".nodenv/versions/*",
    "{.npm-global,.npm-packages}",
)
_IN_COMMON_FOLDERS = (
    ".config/nvm/versions/node/*",
    ".local/share/fnm/node-versions/*/installation",
    ".local/share/mise/installs/node/*",
    "{.local,n}",
)
_OTHER_MANAGERS = {
    ".local/share/pnpm/global": "pnpm",
    ".config/yarn/global/node_modules": "Yarn",
    ".bun/install/global": "Bun",
    ".volta/tools/image/packages": "Volta",
}


class Location(NamedTuple):
    folder: Path
    files: OwnedFiles
    is_global: bool

    @property
    def manager(self) -> str:
        """What last installed the tree."""
        marks = [(0.0, "npm")]
        for mark, manager in _MANAGERS.items():
            with contextlib.suppress(OSError):
                marks.append(((self.folder / mark).lstat().st_mtime, manager))
        return "npm" if self.is_global else max(marks)[1]


def prefix_location(prefix: Path) -> Location:
    """It belongs to the first user who can decide what its folder of packages is."""
    root = Path(os.path.realpath(prefix))
    uid = 0
    with contextlib.suppress(OSError):  # reading the tree will say so
        for step in (root, root / "lib", root / "lib/node_modules"):
            uid = uid or step.lstat().st_uid
    return Location(prefix, OwnedFiles(str(root / "lib"), uid), is_global=True)


def project_locations(patterns: list[str], errors: list[str], deadline: Deadline) -> list[Location]:
    places: dict[str, Location] = {}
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
                Location(folder, OwnedFiles.of(folder), is_global=False), deadline.part(0.1)
            )
            places.setdefault(place.files.root, place)
    return list(places.values())


def workspaces(
    place: Location, manifest: dict[str, Any], errors: list[str], deadline: Deadline
) -> list[Path]:
    """The folders of a project's workspaces, relative to it."""
    root = Path(place.files.root)
    members: set[Path] = set()
    for pattern in _workspace_patterns(place, manifest):
        bare = pattern.lstrip("!").lstrip("/")
        if ".." in bare:
            errors.append(f"{place.folder} has a workspace outside it. List that one in [npm] projects.")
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


def find_prefixes(errors: list[str]) -> list[Path]:
    """Every prefix that has a folder of global packages, once."""
    # A closed folder such as ~/.config is no sign of Node.js, so what goes wrong there is not kept.
    if chosen := npmrc.environment().values.get("prefix"):
        found = _prefixes(Path(os.path.expanduser(chosen)).absolute(), ["."], errors)
    else:
        found = _prefixes(node.parent.parent, ["."], errors) if (node := on_path("node")) else []
        found += _prefixes(Path("/"), _SYSTEM, [])
    if nvm := os.environ.get("NVM_DIR"):
        found += _prefixes(Path(nvm).absolute(), ["versions/node/*"], errors)
    for home in _homes():
        if os.access(home, os.X_OK):
            found += _prefixes(home, _IN_HOME, errors) + _prefixes(home, _IN_COMMON_FOLDERS, [])
            found += _configured(home, errors)
    unique: dict[str, Path] = {}
    for prefix in sorted(found, key=os.path.islink):
        unique.setdefault(os.path.realpath(prefix), prefix)
    return list(unique.values())


def out_of_sight() -> Iterator[str]:
    """Where there may be global packages that cannot be checked, each as `path (why)`."""
    for home in _homes():
        if os.path.isdir(home) and not os.access(home, os.X_OK):  # as for root on NFS
            yield f"{home} (closed to the agent)"
        for folder, manager in _OTHER_MANAGERS.items():
            if os.path.isdir(home / folder):
                yield f"{home / folder} (global packages of {manager})"


def on_path(program: str) -> Path | None:
    """The real file behind a command. A service's PATH may lack the usual folders."""
    found = shutil.which(program, path=f"{os.environ.get('PATH', '')}:/usr/local/bin:/usr/bin".lstrip(":"))
    return Path(os.path.realpath(found)) if found and os.path.isabs(found) else None


def own_home() -> Path:
    return Path(os.path.expanduser("~")).absolute()


def _homes() -> list[Path]:
    return list(dict.fromkeys([own_home(), *homes()]))


def _prefixes(base: Path, patterns: Iterable[str], errors: list[str]) -> list[Path]:
    folders = (folder for pattern in patterns for folder in find(base, f"{pattern}/lib/node_modules", errors))
    return [folder.parent.parent for folder in folders]


def _configured(home: Path, errors: list[str]) -> list[Path]:
    try:
        prefix = npmrc.load(home / ".npmrc", OwnedFiles.of(home)).values.get("prefix")
    except CheckError as error:
        errors.append(str(error))
        return []
    return _prefixes(npmrc.path_setting(prefix, home), ["."], errors) if prefix else []
