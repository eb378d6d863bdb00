"""A pacman.conf of our own, made from the system's, so that pacman writes only to the cache."""

import glob
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from checkers import CheckError
from checkers.toolkit.files import decode_anyhow
from checkers.toolkit.sysroot import HOST, inside

_MAX_DEPTH = 10
# Without DownloadUser pacman 7 starts no sandbox, which could not reach the cache or work under fakeroot.
_KEPT_OPTIONS = {"Architecture", "IgnorePkg", "IgnoreGroup", "SigLevel", "DisableDownloadTimeout"}


@dataclass
class Config:
    file: Path
    database: Path
    keyring: Path
    options: list[str]
    repositories: dict[str, list[str]]

    def values(self, repository: str, key: str) -> list[str]:
        pairs = (line.partition("=") for line in self.repositories[repository])
        return [word for name, _, value in pairs if name.strip() == key for word in value.split()]

    def text(self, repositories: list[str]) -> str:
        sections = {"options": self.options, **{name: self.repositories[name] for name in repositories}}
        return "".join(f"{line}\n" for name, lines in sections.items() for line in (f"[{name}]", *lines))


def read_config(root: Path) -> Config:
    """pacman-conf cannot do this for an image: it takes each Include from the host. Raises OSError."""
    options: list[str] = []
    repositories: dict[str, list[str]] = {}
    places: dict[str, str] = {}
    section = "options"
    for line in _lines(root, "/etc/pacman.conf", _MAX_DEPTH):
        key, _, value = (part.strip() for part in line.partition("="))
        if line.startswith("[") and line.endswith("]"):
            if (section := line[1:-1]) != "options":
                repositories.setdefault(section, [])
        elif section != "options":
            repositories[section].append(line)
        elif key in ("RootDir", "DBPath", "GPGDir"):
            places.setdefault(key, value)  # the first counts
        # An image must not run commands.
        elif key in _KEPT_OPTIONS or (key == "XferCommand" and root == HOST):
            options.append(line)
    database = inside(root, places.get("DBPath", f"{places.get('RootDir', '')}/var/lib/pacman"))
    keyring = inside(root, places.get("GPGDir", "etc/pacman.d/gnupg"))
    return Config(root / "etc/pacman.conf", database, keyring, options, repositories)


def _lines(root: Path, name: str, depth: int) -> Iterator[str]:
    path = inside(root, name)
    if not depth:
        raise CheckError(f"{path} includes itself. Remove that Include line.")
    for line in map(str.strip, decode_anyhow(path.read_bytes()).splitlines()):
        key, _, value = (part.strip() for part in line.partition("="))
        if key == "Include":
            for included in sorted(glob.glob(value.lstrip("/"), root_dir=root)) or [value]:
                yield from _lines(root, included, depth - 1)
        elif line and not line.startswith("#"):
            yield line
