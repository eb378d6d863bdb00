"""npm."""

import re
from datetime import timedelta
from typing import Any

from univers.versions import SemverVersion

from server_stub.ecosystems.base import MB, OSV, Applications, Credit, Source


def _order(version: str) -> Any:
    """The library would make a version of anything that starts with a digit."""
    plain = re.fullmatch(r"[v=]?(\d+(?:\.\d+){0,2}(?:-[0-9A-Za-z.-]+)?)(?:\+[0-9A-Za-z.-]+)?", version)
    try:
        return SemverVersion(plain[1]).value.precedence_key if plain else None
    except ValueError:
        return None


class Npm(Applications):
    name, kinds, feed, checker = "npm", ("npm",), "npm", "npm"
    source = Source(
        f"{OSV}/npm/",
        Credit("GitHub Advisory Database, through OSV (CC BY 4.0)", "https://github.com/advisories"),
        2000 * MB,
        timedelta(days=1),
    )
    order = staticmethod(_order)
    packaged_as = "node-.*|npm|chromium"  # Electron has Chromium inside
    prefixes = "node-", "nodejs-"
    singly = True


ECOSYSTEM = Npm()
