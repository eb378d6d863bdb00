"""Which versions of the installed packages the archives offer, from python-apt or else from `apt-cache`."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from checkers import CheckError, Deadline, Output, run
from checkers.apt.native import probe
from checkers.apt.native.commands import Commands, apt_command, complaint
from checkers.apt.native.records import records_by_version, source_of
from checkers.apt.sources.archives import Archive
from checkers.apt.sources.lists import list_files
from checkers.toolkit.stamp import stamp
from checkers.toolkit.trust import distrust

# python-apt is not on PyPI and is built for this interpreter, whichever one runs the agent.
SYSTEM_PYTHON = "/usr/bin/python3"

Key = TypeVar("Key")

Offers = dict[str, list[Archive]]
"""The archives that hold each version, the highest version first."""


class Package(NamedTuple):
    name: str
    installed: str
    candidate: str
    offers: Offers
    """The installed version and those above it."""

    def above(self, version: str) -> Offers:
        higher = {}
        for offered, archives in self.offers.items():
            if offered == version:
                break
            higher[offered] = archives
        return higher

    @property
    def pending(self) -> bool:
        return self.candidate != self.installed and self.candidate in self.above(self.installed)

    @property
    def blocked(self) -> Offers:
        """The versions above the one that an upgrade would leave installed."""
        return self.above(self.candidate if self.pending else self.installed)

    @property
    def pinned_lower(self) -> bool:
        return self.candidate not in self.offers


class Versions(NamedTuple):
    archives: list[Archive]
    packages: list[Package]
    simple: bool
    """Known to need no further word on how the updates install: nothing is deferred, kept back or broken."""
    source_versions: dict[str, str]
    """By `name=version`, for the versions above the installed ones. It may lack those that are the same."""


def read_versions(commands: Commands, status: Path, names: Collection[str]) -> Versions:
    _drop_outdated_caches(commands, status)
    return _from_probe(commands, names) or _from_policy(commands, names)


def _drop_outdated_caches(commands: Commands, status: Path) -> None:
    """apt would keep its binary cache through a change that leaves a file's size and time as they were."""
    inputs = hashlib.sha256(status.read_bytes()).hexdigest() + stamp(list_files(commands.lists))
    record = commands.folder / "cached-for"
    if not record.exists() or record.read_bytes() != inputs.encode():
        for cache in commands.folder.glob("*.bin*"):
            cache.unlink()
        record.write_text(inputs)


def narrowed(commands: Commands) -> Commands:
    """On the probe's copy of the lists, which has only the installed packages and so is read quickly."""
    places = {
        "Dir::State::lists": str(commands.folder / "narrowed"),
        "Dir::Cache::pkgcache": str(commands.folder / "narrowed.bin"),
    }
    return commands._replace(options={**commands.options, **places})


def ask_python_apt(script: str, request: Mapping[str, Any], deadline: Deadline) -> Any:
    """The answer of one of our scripts for the host's own Python. None without python-apt."""
    if not os.access(SYSTEM_PYTHON, os.X_OK) or (os.geteuid() == 0 and distrust(SYSTEM_PYTHON)):
        return None
    output = run([SYSTEM_PYTHON, "-IB", script], deadline, stdin=json.dumps(request))
    return None if output.code == probe.NO_PYTHON_APT else json.loads(_checked(output))


def _from_probe(commands: Commands, names: Collection[str]) -> Versions | None:
    request = {
        "lists": [str(file) for file in list_files(commands.lists)],
        "names": sorted({name.partition(":")[0] for name in names}),
        "options": narrowed(commands).options,
    }
    if not (found := ask_python_apt(probe.__file__, request, commands.deadline)):
        return None
    archives = {int(key): Archive(*fields) for key, fields in found["archives"].items()}
    packages = [
        Package(name, installed, candidate, _offers(offers, archives))
        for name, installed, candidate, offers in found["packages"]
    ]
    return Versions(list(archives.values()), packages, found["simple"], found["source_versions"])


def _from_policy(commands: Commands, names: Collection[str]) -> Versions:
    archives = dict(_archives(_checked(commands.run("apt-cache", "policy"))))
    policy = _checked(commands.run("apt-cache", "policy", *names)) if names else ""
    packages = [_package(block, archives) for block in re.split(r"\n(?=\S)", policy) if "\n *** " in block]
    higher = {f"{p.name}={version}" for p in packages for version in p.above(p.installed)}
    sources = {
        key: source_of(fields["Package"], fields["Version"], fields.get("Source", "")).version
        for key, fields in records_by_version(commands, higher).items()
    }
    return Versions(list(archives.values()), packages, simple=False, source_versions=sources)


def _archives(policy: str) -> Iterable[tuple[str, Archive]]:
    for place, release in re.findall(r"^ *-?\d+ (\S+ .*Packages)\n(?: +release (.*))?", policy, re.M):
        fields = dict(field.partition("=")[::2] for field in re.split(r",(?=[voanlcb]=)", release))
        site = urlsplit(place.split()[0]).hostname or ""
        yield place, Archive._make([*(fields.get(key, "") for key in "olan"), site, fields.get("c", "")])


def _package(block: str, archives: Mapping[str, Archive]) -> Package:
    """From one package's part of `apt-cache policy`, whose table runs from the highest version down."""
    name, installed, candidate = (line.split()[-1] for line in block.splitlines()[:3])
    candidate = installed if candidate == "(none)" else candidate
    rows = re.findall(r"^ (?:\*\*\*|   ) (\S+) -?\d+.*((?:\n {6,}.*)*)", block, re.M)
    last = max(index for index, (version, _) in enumerate(rows) if version == installed)
    table = [(version, re.findall(r"^ +-?\d+ (.*)", places, re.M)) for version, places in rows[: last + 1]]
    return Package(name.removesuffix(":"), installed, candidate, _offers(table, archives))


def _offers(table: Iterable[tuple[str, list[Key]]], archives: Mapping[Key, Archive]) -> Offers:
    """apt can hold two builds of one version, such as a local one and the archive's."""
    offers: Offers = {}
    for version, places in table:
        offers.setdefault(version, []).extend(archives[place] for place in places if place in archives)
    return offers


def _checked(output: Output) -> str:
    if output.code:
        raise CheckError(
            f"apt cannot read its sources, preferences or lists: {complaint(output)}. "
            f"Run `{apt_command('update')}` and correct what it names."
        )
    return output.stdout
