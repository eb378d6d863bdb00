"""What the receiver needs to know of an ecosystem."""

import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from protocol.inventory import Package
from protocol.report import System

MB = 1_000_000
OSV = "https://storage.googleapis.com/osv-vulnerabilities"


class Credit(NamedTuple):
    text: str
    url: str


class Source(NamedTuple):
    """Where a feed comes from."""

    address: str
    credit: Credit
    limit: int = 1000 * MB
    """In bytes, both of the file and of what it unpacks to."""
    every: timedelta = timedelta(hours=6)
    layout: str = "osv"
    """The module of `feeds/formats` that reads it."""
    key_variable: str | None = None
    """For a feed that needs an account."""


class Ecosystem:
    name: str
    """OSV's name for it, where OSV has it."""
    kinds: Sequence[str]
    """The values of `ecosystem` in a report."""
    feed: str
    source: Source
    order: Callable[[str], Any]
    """A version's sort key, or None if the text is no version."""
    page = "https://osv.dev/vulnerability/"
    """Before a record's id, this leads to it."""
    lists_unfixed = True
    """Whether a flaw is in the feed before it has a fix. If not, the feed's silence proves nothing."""
    other_builds = ""
    """The ids of records whose versions are not those of the ordinary packages."""
    backports = ""
    """The `ecosystem` of records that are only for systems which stay on one `branch`."""

    def release_of(self, kind: str, system: System | None) -> str | None:
        raise NotImplementedError

    def release_in_feed(self, spelled: str) -> str | None:
        """From an OSV record's `ecosystem`. None for another's."""
        return spelled if re.fullmatch(rf"{self.name}(:v?[0-9]{{1,3}}(\.[0-9]{{1,3}})?)?", spelled) else None

    def spelled(self, name: str) -> str:
        """One spelling for all the names that mean the same package."""
        return name

    def in_feed(self, line: Package) -> tuple[str, str, str]:
        """The name and the version under which the feed would list it, and its stream for `comparable`."""
        return self.spelled(line.source[0]), line.source[1], ""

    def stream_in(self, summary: str) -> str:
        """The module stream that a record is about, if it names one."""
        return ""

    def comparable(self, version: str, stream: str, end: str, its_stream: str) -> tuple[str, str] | None:
        """An installed version and a range's end as they are to be compared. None if they cannot be."""
        return version, end

    def branch(self, version: str) -> str | None:
        return None


class Distribution(Ecosystem):
    """A system's own packages."""

    shares_names = True
    """Whether it names its source packages as the other distributions do."""
    kernel = "linux"
    """The kernel's package in the feed."""
    kernel_image = "linux-image.*"
    """The packages that can be booted, unlike headers and tools."""


class Applications(Ecosystem):
    """Packages from a registry, which are the same on every system."""

    checker: str
    packaged_as = ".*"
    """The distributions' packages whose flaws these may share."""
    prefixes: Sequence[str] = ()
    """What distributions put before the name of such a package."""
    singly = False
    """Whether only the records that hosts name are fetched, until the fleet has found projects."""

    def release_of(self, kind: str, system: System | None) -> str | None:
        return self.name
