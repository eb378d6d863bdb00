"""pip's settings for an environment, from the files that pip would read there."""

import configparser
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError
from checkers.python.inventory import Environment
from checkers.toolkit.owned_files import OwnedFiles
from checkers.toolkit.projects.logins import home_of, is_stranger, own_home

SYSTEM_FILE = Path("/etc/pip.conf")
_ANYONES = OwnedFiles("/", 0)
_SECTIONS = ("install", "global")  # the first wins, whichever file it is in
_ALIASES = {"pypi-url": "index-url"}
_DEFAULT_IN_PIP = "pip/_internal/models/index.py"
_DEFAULT = re.compile(r"""^PyPI = PackageIndex\(\s*["'](https://[^"']+)""", re.M)


class Setting(NamedTuple):
    value: str
    place: str
    is_own: bool
    """Whether it speaks for the agent's own user, or for the whole machine."""


_Sections = dict[tuple[str, str], Setting]


def read_settings(environment: Environment) -> list[dict[str, Setting]]:
    """Layers, the strongest first. Raises CheckError."""
    files, declared = environment.files, environment.declared
    variables = {
        _key(name.removeprefix("PIP_")): Setting(value, "the environment", True)
        for name, value in os.environ.items()
        if name.startswith("PIP_") and value
    }
    place = f"the requirements in {declared.folder}"
    layers = [{key: Setting(value, place, False) for key, value in declared.options.items()}, variables]
    named = os.environ.get("PIP_CONFIG_FILE")
    if named == os.devnull:
        return layers
    config = Path(os.environ.get("XDG_CONFIG_HOME") or own_home() / ".config")
    own = [] if named and os.path.exists(named) else _in_home(config, own_home(), _ANYONES, is_own=True)
    shared = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":")
    system = [SYSTEM_FILE, *(Path(folder, "pip/pip.conf") for folder in reversed(shared))]
    read = [_read(Path(named), _ANYONES, is_own=True)] if named else []
    read.append(_read(environment.folder / "pip.conf", files, is_own=not is_stranger(files.uid)))
    if is_stranger(files.uid) and (home := home_of(files.uid)):
        read += _in_home(home / ".config", home, OwnedFiles(os.path.realpath(home), files.uid), is_own=False)
    # For another user's environment, the agent's own files are only the last resort.
    first, last = ([], own) if is_stranger(files.uid) else (own, [])
    read += [*first, *(_read(path, _ANYONES, is_own=True) for path in system)]
    return layers + [
        {key: setting for (section, key), setting in one.items() if section == wanted}
        for group in (read, last)
        for wanted in _SECTIONS
        for one in group
    ]


def default_index(environment: Environment) -> Setting:
    """pip's built-in one, from the nearest pip. Raises CheckError."""
    url = _of_this_machine()
    if not url:
        file = environment.files.read(
            environment.folder / "lib" / environment.library / "site-packages" / _DEFAULT_IN_PIP
        )
        url = _default_in(file.text) if file else None
    if not url:
        raise CheckError(f"No pip was found to name the default index. Set index-url in {SYSTEM_FILE}.")
    return Setting(url, str(SYSTEM_FILE), False)


@cache
def _of_this_machine() -> str | None:
    return next(filter(None, map(_default_in, _copies_of_pip())), None)


def _copies_of_pip() -> Iterator[str]:
    for folder in (*sys.path, "/usr/lib/python3/dist-packages"):
        with suppress(OSError):
            yield Path(folder, _DEFAULT_IN_PIP).read_text("utf-8")
    bundled = Path(os.__file__).with_name("ensurepip") / "_bundled"
    for folder in (str(bundled), "/usr/share/python-wheels"):
        for wheel in Path(folder).glob("pip-*.whl"):
            with suppress(OSError, KeyError, zipfile.BadZipFile), zipfile.ZipFile(wheel) as archive:
                yield archive.read(_DEFAULT_IN_PIP).decode()


def _default_in(source: str) -> str | None:
    return f"{match[1].rstrip('/')}/simple" if (match := _DEFAULT.search(source)) else None


def _in_home(config: Path, home: Path, files: OwnedFiles, *, is_own: bool) -> list[_Sections]:
    return [_read(path, files, is_own=is_own) for path in (config / "pip/pip.conf", home / ".pip/pip.conf")]


def _read(path: Path, files: OwnedFiles, *, is_own: bool) -> _Sections:
    parser = configparser.RawConfigParser()
    try:
        parser.read_string(file.text if (file := files.read(path)) else "")
    except configparser.Error as error:  # its message quotes the line, which may hold a login
        line = getattr(error, "lineno", None) or getattr(error, "errors", [[1]])[0][0]
        raise CheckError(
            f"pip cannot read line {line} of {path}. Write each key once, as key = value under [global]."
        ) from None
    return {
        (section, _key(key)): Setting(value, str(path), is_own)
        for section in parser.sections()
        for key, value in parser.items(section)
        if value
    }


def _key(written: str) -> str:
    key = written.lower().replace("_", "-").removeprefix("--")
    return _ALIASES.get(key, key)
