"""Flatpak's installations on this host. Looks only at the file system."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from checkers.toolkit.files import decode_anyhow, homes, read_regular

_IN_HOME = ".local/share/flatpak"
_MAX_CONFIG = 1024 * 1024


class Installation(NamedTuple):
    folder: Path
    option: str
    """What names it on flatpak's command line."""


def installations() -> list[Installation]:
    """The system's and the caller's own, as for flatpak itself, where they hold anything."""
    data = Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"))
    found = [
        Installation(Path(os.environ.get("FLATPAK_SYSTEM_DIR") or "/var/lib/flatpak"), "--system"),
        Installation(Path(os.environ.get("FLATPAK_USER_DIR") or data / "flatpak"), "--user"),
    ]
    folder = Path(os.environ.get("FLATPAK_CONFIG_DIR") or "/etc/flatpak", "installations.d")
    for file in sorted(folder.glob("*.conf")):
        with suppress(OSError):  # flatpak passes over it too
            for group, keys in key_file(file).items():
                if (name := re.fullmatch(r'Installation "(.+)"', group)) and keys.get("Path"):
                    found.append(Installation(Path(keys["Path"]), f"--installation={name[1]}"))
    return [each for each in found if _holds_anything(each.folder)]


def of_other_users() -> list[Path]:
    own = os.path.realpath(os.path.expanduser("~"))
    folders = (home / _IN_HOME for home in homes() if os.path.realpath(home) != own)
    return list(filter(_holds_anything, folders))


def key_file(path: Path) -> dict[str, dict[str, str]]:
    """GLib's form of an INI file, by group. Raises OSError."""
    groups: dict[str, dict[str, str]] = {}
    keys: dict[str, str] = {}
    for line in map(str.strip, decode_anyhow(read_regular(path, _MAX_CONFIG)).split("\n")):
        if line.startswith("["):
            keys = groups.setdefault(line.strip("[]"), {})
        elif not line.startswith("#"):
            key, _, value = line.partition("=")
            keys[key.strip()] = value.strip()
    return groups


def _holds_anything(folder: Path) -> bool:
    """True also where we may not look, so that the check says so."""
    for kind in "app", "runtime":
        try:
            if os.listdir(folder / kind):
                return True
        except PermissionError:
            return os.path.isdir(folder)
        except OSError:
            continue
    return False
