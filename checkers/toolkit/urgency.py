"""How urgent an update of an OS package is, for every package manager alike."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from pydantic import Field

from checkers.settings import Settings
from protocol import Priority

_CRITICAL = [
    *("linux", "linux-image-*", "linux-lts", "kernel", "kernel-core", "kernel-default", "kernel-uek*"),
    *("proxmox-kernel-*", "libc6", "libc-bin", "glibc"),
    *("openssl", "openssl-3", "openssl-libs", "libssl[0-9]*", "libopenssl[0-9]*"),
    *("openssh", "openssh-server", "openssh-client*", "sudo", "sudo-rs", "systemd"),
]


class PackageSettings(Settings):
    critical: list[str] = Field(
        default=_CRITICAL,
        description="Packages whose security fixes have priority critical instead of high. Takes * and ?.",
    )

    def security_priority(self, names: Iterable[str]) -> Priority:
        """The priority of a security fix for a package that goes by any of these names."""
        matched = any(fnmatchcase(name, pattern) for name in names for pattern in self.critical)
        return "critical" if matched else "high"
