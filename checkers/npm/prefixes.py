"""Where Node.js and global packages are on this host. Runs nothing."""

import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from checkers.base import CheckError
from checkers.files import homes
from checkers.npm import npmrc
from checkers.npm.patterns import find
from checkers.npm.territory import Territory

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
        prefix = npmrc.load(home / ".npmrc", Territory.of(home)).values.get("prefix")
    except CheckError as error:
        errors.append(str(error))
        return []
    return _prefixes(npmrc.path_setting(prefix, home), ["."], errors) if prefix else []
