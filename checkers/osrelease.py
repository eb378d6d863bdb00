"""What a system says about itself in os-release(5)."""

import shlex
from pathlib import Path

from checkers.sysroot import inside
from checkers.textfile import decode


def read_os_release(root: Path = Path("/")) -> dict[str, str]:
    """The fields of the system under `root`; empty when it has no readable os-release."""
    for name in ("etc/os-release", "usr/lib/os-release"):
        try:
            data = inside(root, name).read_bytes()
        except OSError:
            continue
        try:
            return _fields(decode(data))
        except ValueError:
            return _fields(data.decode("latin-1"))
    return {}


def family(fields: dict[str, str]) -> set[str]:
    """The IDs of a system and of those that it derives from."""
    return set(f"{fields.get('ID', '')} {fields.get('ID_LIKE', '')}".lower().split())


def _fields(text: str) -> dict[str, str]:
    fields = {}
    for line in text.splitlines():
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals and key.isidentifier():
            try:
                fields[key.upper()] = " ".join(shlex.split(value))
            except ValueError:  # an unclosed quote
                fields[key.upper()] = value.strip("\"'")
    return fields
