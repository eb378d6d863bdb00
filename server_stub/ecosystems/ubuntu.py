"""Ubuntu, which has a feed for each series."""

import re

from protocol.report import System
from server_stub.ecosystems import orders
from server_stub.ecosystems.base import Credit, Distribution, Source


class Ubuntu(Distribution):
    name, kinds, feed = "Ubuntu", ("deb",), "ubuntu-SERIES"
    source = Source(
        "https://security-metadata.canonical.com/oval/com.ubuntu.SERIES.pkg.json.xz",
        Credit("Canonical's Ubuntu security data", "https://ubuntu.com/security/cves"),
        layout="ubuntu",
    )
    order = staticmethod(orders.dpkg)
    page = "https://ubuntu.com/security/"

    def release_of(self, kind: str, system: System | None) -> str | None:
        if system and system.id == "ubuntu" and re.fullmatch("[a-z]{3,20}", system.version_codename or ""):
            return f"Ubuntu:{system.version_codename}"
        return None


ECOSYSTEM = Ubuntu()
