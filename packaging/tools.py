"""What every step of a build shares: the project's files, the Pythons, and running a program."""

import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
PYTHONS = ("3.14", "3.13", "3.12", "3.11", "3.10")
INTERPRETERS = tuple(f"/usr/bin/python{version}" for version in PYTHONS)


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def put(path: Path, text: str, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    path.chmod(mode)


def filled(template: str, **values: str) -> str:
    """A file under packaging/, with each @NAME@ replaced."""
    text = (PROJECT / "packaging" / template).read_text("utf-8")
    for name, value in {"oldest": PYTHONS[-1], "newest": PYTHONS[0], **values}.items():
        text = text.replace(f"@{name.upper()}@", value)
    return text
