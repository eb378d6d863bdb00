"""Alpine."""

import re
from typing import Any

from protocol.report import System
from server_stub.ecosystems.base import OSV, Credit, Distribution, Source

_SUFFIXES = ["alpha", "beta", "pre", "rc", "", "cvs", "svn", "git", "hg", "p"]
_VERSION = re.compile(
    rf"(\d+)((?:\.\d+)*)([a-z]?)((?:_(?:{'|'.join(filter(None, _SUFFIXES))})\d*)*)"
    r"(?:~([0-9a-f]+))?(?:-r(\d+))?"
)


def _order(version: str) -> Any:
    """By apk-package(5). univers refuses real ones, such as 1.2.4_git20230717-r4."""
    if not (parts := _VERSION.fullmatch(version)):
        return None
    first, rest, letter, suffixes, commit, revision = parts.groups()
    # After the first number, one with a leading zero is compared as text.
    numbers = [(0, number) if number[0] == "0" else (1, int(number)) for number in rest.split(".")[1:]]
    named = [*re.findall(r"_([a-z]+)(\d*)", suffixes), ("", "")]
    ranks = [(_SUFFIXES.index(name), int(number or -1)) for name, number in named]
    return int(first), tuple(numbers), letter, tuple(ranks), commit or "", int(revision or -1)


class Alpine(Distribution):
    name, kinds, feed = "Alpine", ("apk",), "alpine"
    source = Source(
        f"{OSV}/Alpine/all.zip",
        Credit("Alpine's SecDB, through OSV (CC BY-SA 4.0)", "https://secdb.alpinelinux.org/"),
    )
    order = staticmethod(_order)
    page = "https://security.alpinelinux.org/vuln/"
    lists_unfixed = False

    def release_of(self, kind: str, system: System | None) -> str | None:
        number = system.version_id if system and system.id == "alpine" else None
        branch = re.fullmatch(r"([0-9]{1,3}\.[0-9]{1,3})(\.[0-9]+)?", number or "")
        return f"Alpine:v{branch[1]}" if branch else None


ECOSYSTEM = Alpine()
