"""Finding the prefixes that hold global packages. Runs nothing."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from checkers import CheckError
from checkers.npm.inventory import npmrc
from checkers.npm.inventory.locations import Location
from checkers.toolkit.files import homes, names_in
from checkers.toolkit.owned_files import OwnedFiles, find
from checkers.toolkit.projects.logins import own_home

_SYSTEM = (
    "{usr/local,usr}",
    "{opt,usr/local,opt/bitnami}/node*",
    "{usr/local/lib/nodejs,opt/plesk/node}/*",
    "{opt/cpanel/ea-nodejs*,opt/rh/rh-nodejs*/root/usr}",
    "{usr/local,usr/local/share,opt}/{nvm,.nvm}/versions/node/*",
    "{usr/local,opt}/fnm/node-versions/*/installation",
)
_IN_HOME = (
    ".nvm/versions/node/*",
    ".fnm/node-versions/*/installation",
    ".asdf/installs/nodejs/*",
    ".nodenv/versions/*",
    ".npm-global",
    ".npm-packages",
)
_IN_COMMON_FOLDERS = (
    ".config/nvm/versions/node/*",
    ".local/share/fnm/node-versions/*/installation",
    ".local/share/mise/installs/node/*",
    ".local/share/nvm/*",
    ".local/share/npm",
    ".local",
    "n",
)
_VARIABLES = {
    "NPM_CONFIG_PREFIX": ".",
    "npm_config_prefix": ".",
    "N_PREFIX": ".",
    "NVM_DIR": "versions/node/*",
    "FNM_DIR": "node-versions/*/installation",
    "ASDF_DATA_DIR": "installs/nodejs/*",
    "MISE_DATA_DIR": "installs/node/*",
    "NODENV_ROOT": "versions/*",
}
_ASSIGNMENT = re.compile(rf"""^[ \t]*(?:export[ \t]+)?({"|".join(_VARIABLES)})=["']?([~$/][^\s"';]*)""", re.M)
_PROFILES = (".profile", ".bash_profile", ".bashrc", ".zshrc")
_OTHER_MANAGERS = {
    ".local/share/pnpm/global": "pnpm",
    ".config/yarn/global/node_modules": "Yarn",
    ".yarn/global/node_modules": "Yarn",
    ".bun/install/global": "Bun",
    ".volta/tools/image/packages": "Volta",
}
ROOT = Path("/")
YARN_HOME_OF_ROOT = "usr/local/share"


def prefix_location(prefix: Path) -> Location:
    """It belongs to the first user who can decide what its folder of packages is."""
    root = Path(os.path.realpath(prefix))
    uid = 0
    with contextlib.suppress(OSError):  # reading the tree will say so
        for step in (root, root / "lib", root / "lib/node_modules"):
            uid = uid or step.lstat().st_uid
    return Location(prefix, OwnedFiles(str(root / "lib"), uid), is_global=True)


def find_prefixes(errors: list[str]) -> list[Path]:
    """Every prefix that has a folder of global packages, once."""
    environment = npmrc.environment().values
    if chosen := environment.get("prefix"):
        found = _prefixes(Path(os.path.expanduser(chosen)).absolute(), ["."], errors)
    else:
        found = _of_the_system(environment, errors)
    found += _named_by(os.environ.items(), own_home(), errors)
    if named := environment.get("userconfig"):
        found += _configured(npmrc.path_setting(named, own_home()), own_home(), errors)
    for home in _homes():
        if os.access(home, os.X_OK):
            found += _in_home(home, errors)
    unique: dict[str, Path] = {}
    for prefix in sorted(found, key=os.path.islink):
        unique.setdefault(os.path.realpath(prefix), prefix)
    return list(unique.values())


def out_of_sight() -> Iterator[str]:
    """Where there may be global packages that cannot be checked, each as `path (why)`."""
    for home in _homes():
        if os.path.isdir(home) and not os.access(home, os.X_OK):  # as for root on NFS
            yield f"{home} (closed to the agent)"
        named = [(home / name, value) for name in _PROFILES for _, value in _assignments([home / name])]
        with contextlib.suppress(CheckError):  # the search has said so
            settings = npmrc.load(home / ".npmrc", OwnedFiles.of(home)).values
            named.append((home / ".npmrc", settings.get("prefix", "")))
        for path, value in named:
            if re.search(r"\$[\w{]", str(npmrc.path_setting(value, home))):
                yield f"{path} (its prefix uses a variable)"
    if os.geteuid() and _searches_the_system():
        yield "other users' homes (only root searches them)"
    yield from of_other_managers()


def of_other_managers() -> Iterator[str]:
    for home in _homes() + [ROOT / YARN_HOME_OF_ROOT] * _searches_the_system():
        for folder, manager in _OTHER_MANAGERS.items():
            if os.path.isdir(home / folder):
                yield f"{home / folder} (global packages of {manager})"


def on_path(program: str) -> Path | None:
    """The real file behind a command. A service's PATH may lack the usual folders."""
    found = shutil.which(program, path=f"{os.environ.get('PATH', '')}:/usr/local/bin:/usr/bin".lstrip(":"))
    return Path(os.path.realpath(found)) if found and os.path.isabs(found) else None


def _homes() -> list[Path]:
    return list(dict.fromkeys([own_home(), *homes()]))


def _prefixes(base: Path, patterns: Iterable[str], errors: list[str]) -> list[Path]:
    folders = (folder for pattern in patterns for folder in find(base, f"{pattern}/lib/node_modules", errors))
    return [folder.parent.parent for folder in folders]


def _in_home(home: Path, errors: list[str]) -> list[Path]:
    """A host may have hundreds of homes, so only what a home's listing shows is looked into."""
    names = names_in(home)

    def present(patterns: Iterable[str]) -> list[str]:
        return [each for each in patterns if not names or each.partition("/")[0] in names]

    # A closed folder such as ~/.config is no sign of Node.js, so what goes wrong there is not kept.
    found = _prefixes(home, present(_IN_HOME), errors) + _prefixes(home, present(_IN_COMMON_FOLDERS), [])
    found += _configured(home / ".npmrc", home, errors) if present([".npmrc"]) else []
    found += _named_by(_assignments([home / name for name in present(_PROFILES)]), home, errors)
    return found + [
        Path(folder)
        for name in (".", *names)
        if not os.path.islink(folder := f"{home}/{name}")
        and all(os.path.isdir(f"{folder}/{part}") for part in ("lib/node_modules", "bin"))
    ]


def _searches_the_system() -> bool:
    return "prefix" not in npmrc.environment().values


def _of_the_system(environment: dict[str, str], errors: list[str]) -> list[Path]:
    bases = [node.parent.parent] if (node := on_path("node")) else []
    bases += [Path(named).absolute()] if (named := os.environ.get("PREFIX")) else []
    found = [prefix for base in bases for prefix in _prefixes(base, ["."], errors)]
    found += _prefixes(ROOT, _SYSTEM, [])
    npmrcs = [base / "etc/npmrc" for base in (*bases, ROOT, ROOT / "usr/local")]
    npmrcs += [npm.parent.parent / "npmrc"] if (npm := on_path("npm")) else []
    npmrcs += [npmrc.path_setting(named, own_home())] if (named := environment.get("globalconfig")) else []
    for path in dict.fromkeys(npmrcs):
        found += _configured(path, own_home(), errors if found else [])
    scripts = [ROOT / "etc/profile.d" / name for name in names_in(ROOT / "etc/profile.d")]
    return found + _named_by(_assignments([ROOT / "etc/environment", *scripts]), own_home(), errors)


def _configured(path: Path, home: Path, errors: list[str]) -> list[Path]:
    try:
        prefix = npmrc.load(path, OwnedFiles.of(path.parent)).values.get("prefix")
    except CheckError as error:
        errors.append(str(error))
        return []
    return _prefixes(npmrc.path_setting(prefix, home), ["."], errors) if prefix else []


def _assignments(paths: list[Path]) -> list[tuple[str, str]]:
    """A login shell's variables never reach a service, so plain assignments are read from its files."""
    assigned = []
    for path in filter(os.path.isfile, paths):
        with contextlib.suppress(CheckError):  # a file that cannot be read is no sign of Node.js
            if file := OwnedFiles.of(path.parent).read(path):
                assigned += _ASSIGNMENT.findall(file.text)
    return assigned


def _named_by(variables: Iterable[tuple[str, str]], home: Path, errors: list[str]) -> list[Path]:
    return [
        prefix
        for name, value in variables
        if value and (pattern := _VARIABLES.get(name))
        for prefix in _prefixes(npmrc.path_setting(value, home), [pattern], errors)
    ]
