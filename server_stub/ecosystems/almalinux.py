"""AlmaLinux, whose feed lists binary packages."""

from protocol.report import System
from server_stub.ecosystems.base import OSV, Credit, Source
from server_stub.ecosystems.rpm import RpmFamily


class AlmaLinux(RpmFamily):
    name, feed, system_id = "AlmaLinux", "almalinux", "almalinux"
    source = Source(
        f"{OSV}/AlmaLinux/all.zip",
        Credit("AlmaLinux's errata, through OSV (MIT)", "https://errata.almalinux.org/"),
    )

    def release_of(self, kind: str, system: System | None) -> str | None:
        """Kitten has no minor release. It runs ahead, so its versions sort above fixes that they lack."""
        return super().release_of(kind, system) if system and "." in (system.version_id or "") else None


ECOSYSTEM = AlmaLinux()
