"""Kernels under the names and versions that the distribution's feed knows them by."""

import os
import re
from collections.abc import Collection, Mapping

from checkers.apt.inventory.dpkg import Installed
from checkers.apt.native.commands import Commands
from checkers.apt.native.records import Source, records, source_of
from checkers.toolkit.kernel import flavour, is_kernel_source, order, running_version

# Debian signs in linux-signed-amd64. Ubuntu has linux-signed-aws and linux-meta-aws beside linux-aws.
_WRAPPER = re.compile(r"linux-(signed|meta)(.*?)(-amd64|-arm64|-i386)?")
_IMAGE = re.compile(r"(?<![\w-])linux-image-(?:unsigned-)?(\d+\.\d+[\w.+~-]*?)(?:-unsigned)?(?![\w.+~-])")


def _unwrapped(source: Source, version: str) -> Source:
    if not (wrapper := _WRAPPER.fullmatch(source.name)):
        return source
    # Ubuntu adds +1 to a version that it signs again.
    return Source(f"linux{wrapper[2]}", version if wrapper[3] else re.sub(r"\+\d+$", "", version))


def _abi(source: Source) -> tuple[str, ...]:
    return source.name, *re.split("[.-]", source.version)[:4]


class Kernels:
    def __init__(self, installed: Mapping[str, Installed]) -> None:
        built = {name: package for name, package in installed.items() if is_kernel_source(*package.source)}
        self.sources = {name: _unwrapped(package.source, package.version) for name, package in built.items()}
        """Of every installed package that is built from a kernel's source."""
        # Ubuntu's meta packages count in their own way: 5.15.0.91.88 stands for 5.15.0-91.101.
        metas = {name for name, package in built.items() if package.source.name.startswith("linux-meta")}
        real = {_abi(source): source for name, source in self.sources.items() if name not in metas}
        self.sources |= {name: real.get(_abi(self.sources[name]), self.sources[name]) for name in metas}

    def running(self, foreign: Collection[str]) -> Source | None:
        """None unless the kernel that runs is the distribution's."""
        booted = os.uname()
        images = {match[1]: name for name in sorted(self.sources) if (match := _IMAGE.match(name))}
        name = images.get(booted.release)
        # A later build under the same release may be installed by now, or the package be removed.
        says_version = re.search(r"\bDebian \d|^#\S+-Ubuntu", booted.version)
        if not name and says_version:
            name = next((images[release] for release in images if _alike(release, booted.release)), None)
        if not name or name in foreign:
            return None
        source = self.sources.get(f"linux-modules-{booted.release}", self.sources[name])
        return source._replace(version=running_version()) if says_version else source

    def next(self, commands: Commands, offered: Mapping[str, str]) -> dict[str, Source]:
        """Of these packages and versions, the one that brings the newest kernel of the running flavour."""
        booted = os.uname().release
        images = (f"{n}={v}" for n, v in offered.items() if n in self.sources and n.startswith("linux-image"))
        brought = [
            (order(match[1]), match[0] != fields["Package"], fields["Package"], match[0])
            for fields in records(commands, images)
            if (match := _IMAGE.match(fields["Package"]) or _IMAGE.search(fields.get("Depends", "")))
            and flavour(match[1]) == flavour(booted)
            and order(match[1]) >= order(booted)
        ]
        if not brought:
            return {}
        *_, name, image = max(brought)
        exact = f"{image}={offered[image]}" if image in offered else image
        for fields in records(commands, [exact]):
            source = source_of(image, fields["Version"], fields.get("Source", ""))
            return {name: _unwrapped(source, fields["Version"])}
        return {}


def _alike(release: str, other: str) -> bool:
    return flavour(release) == flavour(other) and release.split(".")[:2] == other.split(".")[:2]
