"""The files that a package installs, which are the same in a .deb and an .rpm."""

import shutil
from collections.abc import Iterable
from importlib.metadata import distributions
from pathlib import Path
from zipfile import ZipFile

from tools import INTERPRETERS, PROJECT, filled, put

LIBRARY = "usr/lib/update-agent"
_PROGRAMS = {
    "update-agent": "usr/bin",
    "python": "usr/libexec/update-agent",
    "hook": "usr/libexec/update-agent",
}


def lay_out(root: Path, wheels: Iterable[Path]) -> str:
    """Gives the agent's version."""
    library = root / LIBRARY
    for wheel in wheels:
        with ZipFile(wheel) as archive:
            archive.extractall(library)
    shutil.rmtree(library / "server_stub")
    put(library / "ruamel/__init__.py", "")  # or the system's own copy, if it has this file, would win
    for name, folder in _PROGRAMS.items():
        put(root / folder / name, filled(f"files/{name}", pythons=" ".join(INTERPRETERS)), 0o755)
    for unit in (PROJECT / "systemd").glob("update-agent*"):
        put(root / "usr/lib/systemd/system" / unit.name, unit.read_text("utf-8"))
    _add_documents(root / "usr/share/doc/update-agent", library)
    [agent] = distributions(name="update-agent", path=[str(library)])
    return agent.version


def _add_documents(folder: Path, library: Path) -> None:
    for page in (PROJECT / "README.md", *(PROJECT / "docs").rglob("*.md")):
        put(folder / page.relative_to(PROJECT), page.read_text("utf-8"))
    included = sorted(f"  {each.name} {each.version}\n" for each in distributions(path=[str(library)]))
    put(
        folder / "copyright",
        f"{(PROJECT / 'LICENSE').read_text('utf-8')}\n"
        f"The dates in /{LIBRARY}/checkers/runtimes are from endoflife.date; see dates.LICENSE there.\n"
        f"Included, each with its licence in /{LIBRARY}/*.dist-info:\n{''.join(included)}",
    )
