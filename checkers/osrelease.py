"""What a system says about itself in os-release(5)."""

import os
import shlex
from pathlib import Path

from checkers.textfile import decode


def read_os_release(root: Path = Path("/")) -> dict[str, str]:
    """The fields of the system under `root`; empty when it has no readable os-release."""
    for name in ("etc/os-release", "usr/lib/os-release"):
        path = root / name
        try:
            # An image's absolute link would otherwise lead to the host's own file.
            if path.is_symlink() and os.path.isabs(target := os.readlink(path)):
                path = root / target.lstrip("/")
            data = path.read_bytes()
        except OSError:
            continue
        try:
            return _fields(decode(data))
        except ValueError:
            return _fields(data.decode("latin-1"))
    return {}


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
