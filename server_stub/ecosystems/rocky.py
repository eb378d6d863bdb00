"""Rocky Linux, whose feed lists source packages."""

from server_stub.ecosystems.base import OSV, Credit, Source
from server_stub.ecosystems.rpm import RpmFamily

_ANY_EPOCH = "*:"


class Rocky(RpmFamily):
    name, feed, system_id = "Rocky Linux", "rocky", "rocky"
    source = Source(
        f"{OSV}/Rocky%20Linux/all.zip",
        Credit("Rocky Linux's errata, through OSV (BSD)", "https://errata.rockylinux.org/"),
    )
    other_builds = "RXSA-.*"  # a special-interest group's

    def name_in_feed(self, name: str, source_package: str) -> str:
        return source_package

    def version_in_feed(self, name: str, source_package: str, version: str, source_version: str) -> str:
        """A subpackage may have an epoch of its own, and rpm does not keep its source's."""
        if super().name_in_feed(name, source_package) == source_package:
            return version
        return _ANY_EPOCH + source_version.rpartition(":")[2]

    def comparable(self, version: str, stream: str, end: str) -> tuple[str, str] | None:
        if version.startswith(_ANY_EPOCH):
            version, end = version.removeprefix(_ANY_EPOCH), end.rpartition(":")[2]
        return super().comparable(version, stream, end)


ECOSYSTEM = Rocky()
