"""What an RPM database holds."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from checkers.toolkit.kernel import is_kernel_source
from protocol.inventory import KERNEL, Package

QUERY_FORMAT = "%{NAME} %{ARCH} %{EVR} %{SOURCERPM}\n"


class Build(NamedTuple):
    arch: str
    version: str
    source_package: str


Installed = Mapping[str, Sequence[Build]]
"""By name. Kernels have several versions, and libraries several architectures."""


def read_builds(listing: str) -> Installed:
    """From rpm's answer to QUERY_FORMAT."""
    installed: dict[str, list[Build]] = {}
    for row in map(str.split, listing.splitlines()):
        if len(row) == 4 and row[0] != "gpg-pubkey":
            name, arch, version, source = row
            build = Build(arch, version, source.rsplit("-", 2)[0] if source.endswith(".rpm") else name)
            installed.setdefault(name, []).append(build)
    return installed


def packages(installed: Installed) -> Iterator[Package]:
    """Named as their updates are: with `.arch` only for a second architecture."""
    native = platform.machine()
    for name, builds in installed.items():
        for arch, version, source in builds:
            plain = arch == native or all(other.arch == arch for other in builds)
            mark = KERNEL if is_kernel_source(source, version) else ""
            yield Package(name if plain else f"{name}.{arch}", version, source, mark=mark)
