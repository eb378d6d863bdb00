"""AlmaLinux, whose feed lists binary packages."""

from server_stub.ecosystems.base import OSV, Credit, Source
from server_stub.ecosystems.rpm import RpmFamily


class AlmaLinux(RpmFamily):
    name, feed, system_id = "AlmaLinux", "almalinux", "almalinux"
    source = Source(
        f"{OSV}/AlmaLinux/all.zip",
        Credit("AlmaLinux's errata, through OSV (MIT)", "https://errata.almalinux.org/"),
    )


ECOSYSTEM = AlmaLinux()
