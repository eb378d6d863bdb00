"""apt's record of a package, and the source package that it names."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from checkers.apt.native.commands import Commands


class Source(NamedTuple):
    name: str
    version: str


def source_of(name: str, version: str, field: str) -> Source:
    """From a Source field, which leaves out whatever equals the binary package's."""
    source, _, rest = field.partition("(")
    return Source(source.strip() or name.partition(":")[0], rest.strip(") ") or version)


def records(commands: Commands, wanted: Iterable[str]) -> Iterator[dict[str, str]]:
    """The fields of each `name` or `name=version` that the lists have."""
    if asked := list(wanted):
        for stanza in commands.run("apt-cache", "show", *asked).stdout.split("\n\n"):
            if "Version" in (fields := dict(re.findall(r"^([\w-]+): *(.*)", stanza, re.M))):
                yield fields


def records_by_version(commands: Commands, wanted: Collection[str]) -> dict[str, dict[str, str]]:
    """By each `name=version` or `name:arch=version`, as it was asked for."""
    found = {}
    for fields in records(commands, sorted(wanted)):
        name, version = fields["Package"], fields["Version"]
        foreign = f"{name}:{fields.get('Architecture')}={version}"
        found[foreign if foreign in wanted else f"{name}={version}"] = fields
    return found
