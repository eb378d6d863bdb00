"""What a virtual environment has, from its metadata. Runs neither its interpreter nor a .pth file."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from packaging.specifiers import InvalidSpecifier, SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

from checkers import CheckError, Deadline, Result
from checkers.python.declared import Declared, read_declared
from checkers.toolkit.owned_files import OwnedFiles, table
from checkers.toolkit.projects.model import Package, Project

_HEADER = re.compile(r"^(name|version|requires-dist):(.*)", re.I | re.M)
_SETTING = re.compile(r"^[ \t]*([\w-]+)[ \t]*=(.*)", re.M)
_LIBRARY = re.compile(r"(?:python|pypy)(\d\.\d{1,3})t?")
_NAME = re.compile(r"[a-z0-9]([a-z0-9-]*[a-z0-9])?")
_FIRST_YEAR = 1000


@dataclass(eq=False)
class Environment(Project):
    files: OwnedFiles
    python: Version
    library: str
    """The name of its folder in lib, such as python3.13t."""
    made_by_uv: bool
    declared: Declared
    requirements: dict[str, list[str]]
    """Each package's own, as they are written."""


def read_environment(folder: Path, deadline: Deadline, result: Result) -> Environment:
    """Raises CheckError. A package that cannot be read is an error in `result`."""
    files = OwnedFiles.of(folder)
    file = files.read(folder / "pyvenv.cfg")
    settings = {key.lower(): value.strip() for key, value in _SETTING.findall(file.text if file else "")}
    python, library = _interpreter(folder, files, settings.get("version") or settings.get("version_info", ""))
    declared = read_declared(folder, files)
    environment = Environment(
        folder, files.uid, "pypi", {}, accepts, series, files, python, library, "uv" in settings, declared, {}
    )
    for record in _records(folder, library, files):
        if not deadline.remaining:
            raise CheckError(f"No time was left to read {folder}. Raise this checker's timeout.")
        try:
            _add(environment, record)
        except CheckError as error:
            result.errors.append(str(error))
    return environment


def requirements_in(metadata: str) -> list[str]:
    return _requirements(_headers(metadata.replace("\r\n", "\n")))


def parse_version(text: str) -> Version | None:
    try:
        return Version(text)
    except ValueError:
        return None


def accepts(specifier: str, version: Version) -> bool:
    return _specifiers(specifier).contains(version, prereleases=True)


def series(version: Version) -> str:
    """The same major version, or below 1.0 the same minor one. A year as a version holds nothing back."""
    if version.major >= _FIRST_YEAR:
        return ""
    return f"=={version.epoch}!{version.major}{'' if version.major else f'.{version.minor}'}.*"


@lru_cache(maxsize=4096)
def _specifiers(text: str) -> SpecifierSet:
    try:
        return SpecifierSet(text)
    except InvalidSpecifier:  # pip too passes over such a Requires-Python
        return SpecifierSet()


def _interpreter(folder: Path, files: OwnedFiles, stated: str) -> tuple[Version, str]:
    """An environment that was upgraded in place still has the folder of its former Python."""
    libraries = {
        name: Version(m[1]) for name in files.entries(f"{folder}/lib") if (m := _LIBRARY.fullmatch(name))
    }
    if not libraries:
        raise CheckError(f"{folder} has no lib/python* folder. Make the environment again, or remove it.")
    python = parse_version(".".join(stated.split(".")[:3]))
    for name, version in libraries.items():
        if python and python.release[:2] == version.release:
            return python, name
    newest = max(libraries, key=libraries.__getitem__)
    return libraries[newest], newest


def _records(folder: Path, library: str, files: OwnedFiles) -> Iterator[str]:
    for site in dict.fromkeys(
        os.path.realpath(folder / lib / library / "site-packages") for lib in ("lib", "lib64")
    ):
        for name in sorted(files.names(site)):
            if name.endswith((".dist-info", ".egg-info", ".egg", ".egg-link")) and name[0] not in "~.":
                yield f"{site}/{name}"  # pip leaves ~ame behind when it is interrupted


def _add(environment: Environment, record: str) -> None:
    files, (stem, kind) = environment.files, os.path.splitext(os.path.basename(record))
    headers = []
    if kind != ".egg-link" and (kind != ".egg" or os.path.isdir(record)):
        inside = {".dist-info": "/METADATA", ".egg": "/EGG-INFO/PKG-INFO"}.get(
            kind, "/PKG-INFO" * os.path.isdir(record)
        )
        if not (file := files.read(record + inside)):
            return  # what an uninstall left behind
        headers = _headers(file.text)
    in_its_name = [stem] if kind == ".egg-link" else stem.split("-")
    fields = dict(zip(("name", "version"), in_its_name, strict=False)) | dict(reversed(headers))
    name, text = canonicalize_name(fields["name"]), fields.get("version", "")
    package = Package(name, text, parse_version(text), {})
    package.unchecked = "editable" if kind == ".egg-link" else _origin(files, record) or _oddity(package)
    package.is_foreign = bool(package.unchecked) or environment.declared.is_private(name)
    if name in environment.packages:  # an interrupted upgrade: the later record describes the files
        other = environment.packages[name]
        if other.version and package.version and other.version > package.version:
            return
    environment.packages[name] = package
    environment.requirements[name] = _requirements(headers)


def _headers(metadata: str) -> list[tuple[str, str]]:
    return [(key.lower(), value.strip()) for key, value in _HEADER.findall(metadata.partition("\n\n")[0])]


def _requirements(headers: list[tuple[str, str]]) -> list[str]:
    return [value for key, value in headers if key == "requires-dist"]


def _origin(files: OwnedFiles, record: str) -> str | None:
    """Only what was not installed from an index has this file."""
    if not os.path.lexists(path := f"{record}/direct_url.json"):
        return None
    origin = {}
    with suppress(CheckError):
        origin = files.read_json(path) or {}
    if table(origin, "dir_info").get("editable"):
        return "editable"
    return "from git" if "vcs_info" in origin else "from a path or URL"


def _oddity(package: Package) -> str | None:
    if not package.version or not _NAME.fullmatch(package.name):
        return "no valid name and version"
    return "a local build" if package.version.local else None
