"""The wheels that go into a package, at the versions that constraints.txt has for the oldest Python.

pip would judge every marker by the Python that runs it, so the dependencies are followed here.
"""

import sys
from collections.abc import Iterable, Iterator
from email import message_from_bytes
from pathlib import Path
from zipfile import ZipFile

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from tools import PROJECT, PYTHONS, run

_NATIVE = "pydantic-core"
_PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")


def portable(folder: Path) -> list[Path]:
    """The agent's wheel, and those of its libraries that are pure Python."""
    run(*_PIP, "wheel", "--no-deps", "--wheel-dir", folder, PROJECT)
    had = {_NATIVE}
    while wanted := {name for wheel in folder.glob("*.whl") for name in _needs(wheel)} - had:
        _download(wanted, folder, PYTHONS[-1], "any")
        had |= wanted
    return sorted(folder.glob("*.whl"))


def native(folder: Path, processor: str) -> list[Path]:
    """One wheel for each Python. Their compiled files differ in name, and so can lie side by side."""
    for python in PYTHONS:
        # For glibc 2.17 and later.
        _download([_NATIVE], folder, python, f"manylinux2014_{processor}")
    return sorted(folder.glob(f"*_{processor}.whl"))


def _download(names: Iterable[str], folder: Path, python: str, platform: str) -> None:
    lines = (PROJECT / "constraints.txt").read_text("utf-8").splitlines()
    pins = {name: pin.specifier for name, pin in _applying(lines, PYTHONS[-1:])}
    if unpinned := sorted(set(names) - set(pins)):
        sys.exit(f"constraints.txt has no version of {', '.join(unpinned)}. Run `make constraints`.")
    target = ("--only-binary=:all:", "--python-version", python, "--platform", platform)
    run(*_PIP, "download", "--no-deps", *target, "--dest", folder, *(f"{name}{pins[name]}" for name in names))


def _needs(wheel: Path) -> list[str]:
    with ZipFile(wheel) as archive:
        [name] = (name for name in archive.namelist() if name.partition("/")[2] == "METADATA")
        lines = message_from_bytes(archive.read(name)).get_all("Requires-Dist", [])
    return [name for name, _ in _applying(lines, PYTHONS)]


def _applying(lines: Iterable[str], pythons: Iterable[str]) -> Iterator[tuple[str, Requirement]]:
    hosts = [{"python_version": each, "python_full_version": f"{each}.0", "extra": ""} for each in pythons]
    for requirement in map(Requirement, lines):
        if not requirement.marker or any(map(requirement.marker.evaluate, hosts)):
            yield canonicalize_name(requirement.name), requirement
