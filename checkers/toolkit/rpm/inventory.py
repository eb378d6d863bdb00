"""What an RPM database holds, and what a distribution's feed would know each build as."""

import platform
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from checkers.toolkit.base_packages import base_packages
from checkers.toolkit.kernel import is_kernel_source
from protocol.inventory import FOREIGN, KERNEL, RUNNING, STREAM, Package

QUERY_FORMAT = "%{NAME}\t%{ARCH}\t%{EVR}\t%{SOURCERPM}\t%{VENDOR}\n"
MODULAR_QUERY_FORMAT = QUERY_FORMAT.replace("\n", "\t%{MODULARITYLABEL}\n")
"""For an rpm that knows this tag. An older one refuses the whole query."""

_BOOTS = re.compile(r"kernel(?!.*-(abi|devel|doc|headers|libbpf|macros|source|syms|tools)).*")


class Build(NamedTuple):
    arch: str
    version: str
    """With its epoch, if it has one."""
    source_package: str
    source_release: str
    """`version-release` of the source package. No package records its source's epoch."""
    vendor: str = ""
    stream: str = ""


Installed = Mapping[str, Sequence[Build]]
"""By name. Kernels have several versions, and libraries several architectures."""


def read_builds(listing: str) -> Installed:
    """From rpm's answer to either query format."""
    installed: dict[str, list[Build]] = {}
    for line in listing.splitlines():
        row = ["" if field == "(none)" else field for field in line.split("\t")]
        if len(row) >= 5 and row[0] != "gpg-pubkey":
            name, arch, version, source_rpm, vendor, *label = row
            stream = "".join("".join(label).split(":")[1:2])  # name:stream:version:context
            source = source_of(source_rpm) or (name, _release(version))
            installed.setdefault(name, []).append(Build(arch, version, *source, vendor, stream))
    return installed


def source_of(source_rpm: str) -> tuple[str, str] | None:
    """The name and `version-release` in the file name of a source package."""
    parts = re.fullmatch(r"(.+)-([^-]+-[^-]+)\.(?:no)?src\.rpm", source_rpm)
    return (parts[1], parts[2]) if parts else None


def is_beside_kernel(name: str, build: Build) -> bool:
    """Whether it is built from a kernel's source but is not booted, like the headers."""
    return _is_kernel(build) and not _BOOTS.fullmatch(name)


class Inventory:
    def __init__(self, installed: Installed, system_id: str, booted: str | None = None) -> None:
        """`booted` is `uname -r`, where the kernel that runs is this system's."""
        self.installed, self._booted = installed, booted
        base = (build for name in sorted(base_packages(installed, system_id)) for build in installed[name])
        vendors = Counter(_publisher(build.vendor) for build in base)
        self._distribution = max(vendors, key=vendors.__getitem__, default="")
        self._siblings: dict[tuple[str, str], list[tuple[str, Build]]] = defaultdict(list)
        for name, build in self._builds():
            self._siblings[build.source_package, build.source_release].append((name, build))
        images = [
            (name, build) for name, build in self._builds() if booted and _is_image(name, build, booted)
        ]
        self.running = min(images, key=lambda image: len(image[0]), default=None)
        """The name and the build of the kernel that runs."""

    def is_own(self, vendor: str) -> bool:
        """Whether this vendor built the system's base packages."""
        return _publisher(vendor) == self._distribution

    def source_version(self, build: Build) -> str:
        """With the epoch of the source's main package, since mod_ssl has one and httpd has none."""
        siblings = self._siblings[build.source_package, build.source_release]
        main = [other for name, other in siblings if name == build.source_package]
        alike = [
            other for _, other in [("", build), *siblings] if _release(other.version) == build.source_release
        ]
        return _epoch([*main, *alike, build][0].version) + build.source_release

    def new_source_version(self, build: Build, offered: str, source_rpm: str) -> str | None:
        """Of the version that would replace `build`. None where that cannot be told."""
        old, source = self.source_version(build), source_of(source_rpm)
        epoch = _epoch(offered if _epoch(old) == _epoch(build.version) else old)
        if source:
            return epoch + source[1] if source[0] == build.source_package else None
        return epoch + _release(offered) if _release(build.version) == build.source_release else None

    def is_in_feed(self, name: str, build: Build) -> bool:
        """Whether the feed says what its update fixes. Only the kernel that runs has a kernel's flaws."""
        replaces_running = self.running is not None and self.running[0] == name
        return self.is_own(build.vendor) and (replaces_running or not _is_kernel(build))

    def packages(self) -> Iterator[Package]:
        """Named as their updates are: with `.arch` only for a second architecture."""
        native = platform.machine()
        for name, build in self._builds():
            plain = build.arch == native or all(other.arch == build.arch for other in self.installed[name])
            yield self._line(name if plain else f"{name}.{build.arch}", build)
        if self.running:
            yield self._line(*self.running, RUNNING)
        elif self._booted:
            yield Package("kernel", self._booted, mark=f"{FOREIGN},{KERNEL},{RUNNING}")

    def _line(self, name: str, build: Build, *more: str) -> Package:
        marks = [FOREIGN] * (not self.is_own(build.vendor)) + [KERNEL] * _is_kernel(build) + [*more]
        marks += [STREAM + build.stream] * bool(build.stream)
        return Package(name, build.version, build.source_package, self.source_version(build), ",".join(marks))

    def _builds(self) -> Iterator[tuple[str, Build]]:
        return ((name, build) for name, builds in sorted(self.installed.items()) for build in builds)


def _publisher(vendor: str) -> str:
    """Its first word: Rocky has also signed with its foundation's name, and Leap has SUSE's builds."""
    return "".join(re.findall(r"\w+", vendor.lower())[:1]).replace("opensuse", "suse")


def _is_kernel(build: Build) -> bool:
    return is_kernel_source(build.source_package, build.version)


def _is_image(name: str, build: Build, booted: str) -> bool:
    if not _is_kernel(build) or not _BOOTS.fullmatch(name):
        return False
    release = _release(build.version)
    plain, _, variant = booted.partition("+")  # 5.14.0-70.el9.x86_64+debug
    as_at_suse = f"{release.rpartition('.')[0]}-{name.removeprefix('kernel-')}"  # 5.14.21-150500.55-default
    return (plain == f"{release}.{build.arch}" and variant.replace("+", "-") in name) or booted == as_at_suse


def _epoch(version: str) -> str:
    return "".join(version.rpartition(":")[:2])


def _release(version: str) -> str:
    return version.rpartition(":")[2]
