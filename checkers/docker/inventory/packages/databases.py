"""Reading os-release, and the package databases of dpkg and apk."""

import io
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from checkers.docker.inventory.packages.root import Unreadable
from checkers.toolkit.deb_builds import is_others_build
from checkers.toolkit.kernel import is_kernel_source
from protocol.inventory import FOREIGN, KERNEL, Ecosystem, Package
from protocol.report import System

MOST_ENTRIES = 20_000
_OS_FIELD = re.compile(rb"^(ID|VERSION_ID|VERSION_CODENAME|ID_LIKE)=[\"']?([\w. ~-]{1,100})[\"']?\s*$", re.M)
_FIELD = re.compile(rb"([!-9;-~]+):[ \t]*(.{0,600})")
_WORD = re.compile(r"[!-~]{1,255}")
_SOURCE = re.compile(r"(\S*)(?: \((\S+)\))?")
_WANTED = {"deb": (b"package", b"version", b"source", b"status"), "apk": (b"P", b"V", b"o")}


class Listing(NamedTuple):
    packages: list[Package]
    damaged: int
    """How many entries could not be understood."""


def parse_os_release(data: bytes) -> System | None:
    fields = {key.decode().lower(): value.decode().lower() for key, value in _OS_FIELD.findall(data)}
    return System(**fields) if "id" in fields else None


def parse_database(ecosystem: Ecosystem, files: Iterable[bytes]) -> Listing:
    packages, damaged = [], 0
    for count, entry in enumerate(entry for data in files for entry in _entries(ecosystem, data)):
        if count == MOST_ENTRIES:
            raise Unreadable(f"has more than {MOST_ENTRIES:,} entries")
        if entry.get("status", "").endswith((" not-installed", " config-files")):
            continue
        package = _from_dpkg(entry) if ecosystem == "deb" else _from_apk(entry)
        if all(map(_WORD.fullmatch, (package.name, package.version, *package.source))):
            foreign = ecosystem == "deb" and is_others_build(package.version)
            marks = [FOREIGN] * foreign + [KERNEL] * is_kernel_source(*package.source)
            packages.append(package._replace(mark=",".join(marks)))
        else:
            damaged += 1
    return Listing(packages, damaged)


def _from_dpkg(entry: dict[str, str]) -> Package:
    if not (source := _SOURCE.fullmatch(entry.get("source", ""))):
        return Package("", "")
    return Package(entry.get("package", ""), entry.get("version", ""), source[1], source[2] or "")


def _from_apk(entry: dict[str, str]) -> Package:
    return Package(entry.get("P", ""), entry.get("V", ""), entry.get("o", ""))


def _entries(ecosystem: Ecosystem, data: bytes) -> Iterator[dict[str, str]]:
    """The wanted fields of each paragraph. Empty for one that is cut off, garbled or run into the next."""
    entry: dict[str, str] = {}
    begun = garbled = False
    for line in io.BytesIO(data):
        if line in (b"\n", b"\r\n"):
            if begun:
                yield {} if garbled else entry
                entry, begun, garbled = {}, False, False
            continue
        begun = True
        field = _FIELD.match(line)
        if not line.endswith(b"\n") or not (field or line[0] in b" \t"):
            garbled = True
        elif field and (key := field[1].lower() if ecosystem == "deb" else field[1]) in _WANTED[ecosystem]:
            garbled |= key.decode() in entry
            entry[key.decode()] = field[2].decode(errors="replace").strip()
    if begun:
        yield {} if garbled else entry
