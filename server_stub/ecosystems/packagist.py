"""Composer's packages from Packagist."""

import re
from typing import Any

from server_stub.ecosystems import orders
from server_stub.ecosystems.base import OSV, Applications, Credit, Source


def _order(version: str) -> Any:
    """As Composer normalises it, to four numbers. A branch has no order."""
    parts = re.fullmatch(
        r"v?(\d+(?:\.\d+){0,3})(?:[._-]?(?:stable|((?:alpha|a|beta|b|rc|patch|pl|p)(?:[.-]?\d+)*)))?"
        r"([.-]?dev)?(?:\+\S+)?",
        version.lower(),
    )
    if not parts:
        return None
    numbers, *suffixes = parts.groups("")
    return orders.php("-".join([numbers + ".0" * (3 - numbers.count(".")), *suffixes]))


class Packagist(Applications):
    name, kinds, feed, checker = "Packagist", ("composer",), "packagist", "composer"
    source = Source(
        f"{OSV}/Packagist/all.zip",
        Credit("GitHub Advisory Database, through OSV (CC BY 4.0)", "https://github.com/advisories"),
    )
    order = staticmethod(_order)
    prefixes = ("php-",)

    def release_in_feed(self, spelled: str) -> str | None:
        """Drupal's modules stand under their repository's address."""
        return self.name if spelled.partition(":")[0] == self.name else None

    def spelled(self, name: str) -> str:
        return name.lower()


ECOSYSTEM = Packagist()
