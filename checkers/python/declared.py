"""What manages an environment, and what its files ask for: a lock, requirements, or pipx's or uv's record."""

import os
import re
import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from packaging.utils import canonicalize_name

from checkers import CheckError
from checkers.toolkit.owned_files import OwnedFiles, table

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_LOCKS = {"uv.lock": "uv", "poetry.lock": "poetry", "pdm.lock": "pdm", "Pipfile.lock": "pipenv"}
_REQUIREMENTS = (
    "requirements.txt",
    "constraints.txt",
    "requirements/production.txt",
    "requirements/prod.txt",
)
_MOST_FILES = 20
_OPTION = re.compile(r"(--[a-z-]+|-[a-z])[\s=]*(.*)")
_LONG = {"-i": "--index-url", "-f": "--find-links", "-r": "--requirement", "-c": "--constraint"}


@dataclass
class Declared:
    folder: Path
    """The project that the environment is for."""
    tool: str | None = None
    """`pipx` or `uv`, for an environment that one of them keeps for a program."""
    program: str | None = None
    lock: str | None = None
    """The program that keeps the project's lock file."""
    lines: list[tuple[str, str]] = field(default_factory=list)
    """Requirements as they are written, each after the name of its file."""
    options: dict[str, str] = field(default_factory=dict)
    """pip's, from requirements files."""
    indexes: dict[str, str] = field(default_factory=dict)
    """Where a lock says that each package came from. Empty for the default index."""
    fault: str | None = None
    """Why the files could not be followed. What is installed is known all the same."""

    def is_private(self, name: str) -> bool:
        """Whether it came from another index than most."""
        return name in self.indexes and self.indexes[name] != self._usual_index

    @cached_property
    def _usual_index(self) -> str:
        return "" if "" in self.indexes.values() else Counter(self.indexes.values()).most_common(1)[0][0]


def read_declared(venv: Path, files: OwnedFiles) -> Declared:
    declared = Declared(venv.parent)
    try:
        if pipx := files.read_json(venv / "pipx_metadata.json"):
            main = table(pipx, "main_package")
            declared.tool, declared.program = "pipx", canonicalize_name(str(main.get("package")))
            pin = f"{declared.program}=={main.get('package_version')}"
            declared.lines.append(("pipx", pin if main.get("pinned") else str(main.get("package_or_url"))))
        elif receipt := _toml(files, venv / "uv-receipt.toml"):
            declared.tool = "uv"
            rows = [
                row for key in ("requirements", "constraints") for row in _rows(table(receipt, "tool"), key)
            ]
            declared.lines += [
                ("uv-receipt.toml", f"{row.get('name')}{row.get('specifier', '')}") for row in rows
            ]
        else:
            _read_project(declared, venv, files)
    except CheckError as error:
        declared.fault = str(error)
    return declared


def _read_project(declared: Declared, venv: Path, files: OwnedFiles) -> None:
    if named := files.read(venv / ".project"):  # from Pipenv or virtualenvwrapper
        declared.folder = venv / named.text.strip()
    elif os.path.lexists(venv / "requirements.txt"):
        declared.folder = venv
    else:
        files = OwnedFiles(os.path.realpath(venv.parent), files.uid)
    folder = declared.folder
    lock = next((name for name in _LOCKS if os.path.lexists(folder / name)), None)
    declared.lock = _LOCKS[lock] if lock else "poetry" if venv.parent.parent.name == "pypoetry" else None
    if lock in ("uv.lock", "poetry.lock"):
        for row in _rows(_toml(files, folder / lock), "package"):
            source = table(row, "source")
            if not source or "registry" in source or source.get("type") == "legacy":
                url = source.get("registry") or source.get("url") or ""
                declared.indexes[canonicalize_name(str(row.get("name")))] = str(url)
    listed = table(_toml(files, folder / "pyproject.toml"), "project").get("dependencies")
    declared.lines += [("pyproject.toml", str(line)) for line in (listed if isinstance(listed, list) else ())]
    _read_requirements(declared, files)


def _read_requirements(declared: Declared, files: OwnedFiles) -> None:
    paths = [declared.folder / name for name in _REQUIREMENTS]
    for path in paths:  # which grows
        if not (file := files.read(path)):
            continue
        for line in re.sub(r"(?m)(^|[ \t])#.*", "", file.text).replace("\\\n", " ").split("\n"):
            if not (option := _OPTION.fullmatch(line := line.strip())):
                declared.lines += [(path.name, line.partition(" --")[0])] * bool(line)
                continue
            key, value = _LONG.get(option[1], option[1])[2:], option[2].strip("\"'")
            if key in ("requirement", "constraint"):
                included = Path(os.path.normpath(path.parent / value))
                paths += [included] * (included not in paths and len(paths) < _MOST_FILES)
            elif file.uid in (0, files.uid):  # a neighbour's file must not choose the index
                more = key != "index-url" and key in declared.options
                declared.options[key] = f"{declared.options[key]} {value}" if more else value or "true"


def _toml(files: OwnedFiles, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(file.text) if (file := files.read(path)) else {}
    except (ValueError, RecursionError):
        raise CheckError(f"{path} is not valid TOML. Repair it.") from None


def _rows(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    rows = data.get(key)
    return [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []
