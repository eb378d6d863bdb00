"""Rocky Linux, whose feed lists source packages."""

from protocol.inventory import Package
from server_stub.ecosystems.base import OSV, Credit, Source
from server_stub.ecosystems.rpm import RpmFamily

_SUBPACKAGE = "*"  # before its stream


class Rocky(RpmFamily):
    name, feed, system_id = "Rocky Linux", "rocky", "rocky"
    source = Source(
        f"{OSV}/Rocky%20Linux/all.zip",
        Credit("Rocky Linux's errata, through OSV (BSD)", "https://errata.rockylinux.org/"),
    )
    other_builds = "RXSA-.*"  # a special-interest group's

    def in_feed(self, line: Package) -> tuple[str, str, str]:
        (name, version, stream), (source, source_version) = super().in_feed(line), line.source
        return (name, version, stream) if name == source else (source, source_version, _SUBPACKAGE + stream)

    def comparable(self, version: str, stream: str, end: str, its_stream: str) -> tuple[str, str] | None:
        """A subpackage may have an epoch of its own, and rpm does not keep its source's."""
        if stream.startswith(_SUBPACKAGE):
            version, end = version.rpartition(":")[2], end.rpartition(":")[2]
        return super().comparable(version, stream.removeprefix(_SUBPACKAGE), end, its_stream)


ECOSYSTEM = Rocky()
