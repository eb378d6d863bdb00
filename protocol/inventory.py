"""The lines of an inventory. Text costs a fraction of as many JSON objects, to send and to validate."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from protocol.text import printable

Ecosystem = Literal[
    "deb",
    "rpm",
    "pacman",
    "apk",
    "npm",
    "composer",
    "pypi",
    "wordpress-core",
    "wordpress-plugin",
    "wordpress-theme",
]

FOREIGN = "foreign"
"""Not the build that the ecosystem's feed describes: a vendor's, a backport, a private or premium one."""
KERNEL = "kernel"
"""Built from a kernel's source, like its headers. Only the kernel that runs has a kernel's flaws."""
RUNNING = "running"
"""Not what is installed, but what runs: the booted kernel, or a replaced version still in memory."""
STREAM = "stream:"
"""Followed by the stream of an rpm module, as in `stream:20` for a package of `nodejs:20`."""

_LONGEST_FIELD = 255


class Package(NamedTuple):
    """One line of an inventory: these fields, between tabs. Empty ones at the end are left out."""

    name: str
    version: str
    source_package: str = ""
    """As the distribution's feed knows it. Empty where it equals `name`."""
    source_version: str = ""
    """Empty where it equals `version`."""
    mark: str = ""
    """FOREIGN, KERNEL, RUNNING, STREAM, or several of them between commas."""

    @property
    def source(self) -> tuple[str, str]:
        """The name and the version that a feed is asked for."""
        return self.source_package or self.name, self.source_version or self.version

    def has_mark(self, mark: str) -> bool:
        return mark in self.mark.split(",")


def as_lines(packages: Iterable[Package]) -> str:
    """Sorted, so that the same packages always make the same text."""
    return "\n".join(sorted({_line(*package) for package in packages}))


def _line(name: str, version: str, source_package: str, source_version: str, mark: str) -> str:
    source = "" if source_package == name else source_package
    fields = name, version, source, "" if source_version == version else source_version, mark
    whole = "".join(fields)
    if len(whole) <= _LONGEST_FIELD and whole.isprintable():
        return "\t".join(fields).rstrip("\t")
    return "\t".join(printable(field)[:_LONGEST_FIELD] for field in fields).rstrip("\t")


def read_lines(lines: Iterable[str]) -> Iterator[Package]:
    """Takes any text. Fields that a later release adds are passed over."""
    for line in lines:
        name, *rest = (field[:_LONGEST_FIELD] for field in line.split("\t", 5)[:5])
        if name:
            yield Package(name, *(rest or [""]))
