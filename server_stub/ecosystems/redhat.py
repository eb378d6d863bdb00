"""Red Hat Enterprise Linux, whose feed lists binary and source packages for each repository."""

import re

from server_stub.ecosystems.base import MB, OSV, Credit, Source
from server_stub.ecosystems.rpm import RpmFamily

_REPOSITORY = re.compile(r"Red Hat:\w+:(\d{1,3})(\.\d+)?(::.*)?")
_MINOR = re.compile(r"el\d+(?:_\d+|\.\d+(?=\.))")


class RedHat(RpmFamily):
    name, feed, system_id = "Red Hat", "redhat", "rhel"
    source = Source(
        f"{OSV}/Red%20Hat/all.zip",
        Credit("Red Hat's advisories, through OSV (CC BY 4.0)", "https://access.redhat.com/security"),
        4000 * MB,
    )
    backports = r"Red Hat:(enterprise_linux_eus|rhel_(eus|aus|e4s|tus|els)):.*"

    def release_in_feed(self, spelled: str) -> str | None:
        """All of a release's repositories count: os-release names only BaseOS."""
        parts = _REPOSITORY.fullmatch(spelled)
        ours = spelled.startswith("Red Hat:enterprise_linux:") or re.fullmatch(self.backports, spelled)
        return f"{self.name}:{parts[1]}" if parts and ours else None

    def branch(self, version: str) -> str | None:
        """The minor release for which it was built, as in `el9_2`."""
        found = _MINOR.search(version)
        return found[0] if found else None


ECOSYSTEM = RedHat()
