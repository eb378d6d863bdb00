"""Debian. A derivative has builds of its own, and testing has no number, so neither is described."""

import re

from protocol.report import System
from server_stub.ecosystems import orders
from server_stub.ecosystems.base import MB, OSV, Credit, Distribution, Source


class Debian(Distribution):
    name, kinds, feed = "Debian", ("deb",), "debian"
    source = Source(
        f"{OSV}/Debian/all.zip",
        Credit("Debian's security tracker, through OSV", "https://security-tracker.debian.org/"),
        4000 * MB,
    )
    order = staticmethod(orders.dpkg)
    page = "https://security-tracker.debian.org/tracker/"

    def release_of(self, kind: str, system: System | None) -> str | None:
        if system and system.id == "debian" and re.fullmatch("[0-9]{1,3}", system.version_id or ""):
            return f"Debian:{system.version_id}"
        return None


ECOSYSTEM = Debian()
