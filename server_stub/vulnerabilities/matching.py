"""Which flaws a version has, and which of them an update fixes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import islice
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, Engine, select

from protocol.inventory import FOREIGN, Package
from server_stub.feeds.lookup import Affected, Flaw, affected_in, flaws_named
from server_stub.feeds.state import generation
from server_stub.store.tables import inventories
from server_stub.vulnerabilities.facts import Facts
from server_stub.vulnerabilities.inventory import is_idle_kernel, packages_named, packages_with

SEVERITIES = ("low", "medium", "high", "critical")
_MOST_IN_IMAGE = 5000  # packages; a whole desktop has fewer
_MOST_RELEASES = 40
# By the feeds' generation and a release. Every new inventory needs them, and reading them takes long.
_EXPLOITED: WeakKeyDictionary[Engine, dict[tuple[int, str], dict[str, list[Affected]]]] = WeakKeyDictionary()

Ranges = list[list[Affected]]
"""Those with the same ends together: a kernel's 10,000 have a few hundred between them."""


def severity_number(severity: str | None) -> int | None:
    return SEVERITIES.index(severity) if severity else None


def worst_first(flaws: Iterable[Flaw]) -> list[Flaw]:
    """Each once. Exploited ones, then by EPSS, then by severity; a missing score is below any."""

    def weight(flaw: Flaw) -> tuple[bool, float, int]:
        severity = severity_number(flaw.severity)
        return flaw.exploited, -1 if flaw.epss is None else flaw.epss, -1 if severity is None else severity

    distinct = {flaw.id: flaw for flaw in sorted(flaws, key=lambda flaw: (weight(flaw), bool(flaw.notice)))}
    return sorted((distinct[id] for id in sorted(distinct)), key=weight, reverse=True)


def is_described(package: Package) -> bool:
    """Whether the feed's ranges for its source say anything about it."""
    return not (package.has_mark(FOREIGN) or is_idle_kernel(package))


class Matcher:
    """Good for one transaction. It leaves out the flaws that a distribution calls unimportant."""

    def __init__(self, connection: Connection, *, ids_only: bool = False) -> None:
        self._connection = connection
        # A kernel's take megabytes. Cached methods would make a cycle, and keep them until a full collection.
        self._ranges = lru_cache(maxsize=2)(partial(_read_ranges, connection, ids_only))
        self._fixable = lru_cache(maxsize=200)(partial(_read_fixable, self._ranges))

    def fixed_by(self, package: str, facts: Facts) -> list[Flaw]:
        """For an image: the flaws with fixes in what runs now, which the new one may or may not bring."""
        if facts.offers_nothing:
            return []
        if facts.inventory is not None:
            return self._in_image(facts.inventory)
        named = flaws_named(self._connection, facts.advisories).values() if facts.advisories else ()
        had = [flaw for flaws in named for flaw in flaws]
        left: set[str] = set()
        if facts.release:
            had += (one.flaw for one in _holding(self._ranges(facts.release, package), facts.current))
            left = {one.flaw.id for one in _holding(self._ranges(facts.release, package), facts.new)}
        return [flaw for flaw in had if flaw.id not in left]

    def exploited_in(self, release: str, compressed: bytes) -> set[tuple[str, str]]:
        """The KEV flaws of an inventory for which a fix exists, each with its source package."""
        ranges = self._exploited(release)
        return {
            (one.flaw.id, one.package)
            for package in packages_named(compressed, ranges.keys())
            for one in ranges.get(package.source[0], ())
            if is_described(package) and one.holds(package.source[1])
        }

    def _in_image(self, inventory_id: int) -> list[Flaw]:
        stored = select(*inventories.c["release", "compressed"]).where(inventories.c.id == inventory_id)
        release, compressed = self._connection.execute(stored).first() or (None, b"")
        if not release:
            return []
        packages = islice(packages_with(compressed, [""]), _MOST_IN_IMAGE)
        sources = sorted({package.source for package in packages if is_described(package)})
        return [flaw for source in sources for flaw in self._fixable(release, *source)]

    def _exploited(self, release: str) -> dict[str, list[Affected]]:
        current, known = generation(self._connection), _EXPLOITED.get(self._connection.engine, {})
        if (current, release) in known:
            return known[current, release]
        by_package = defaultdict(list)
        for one in affected_in(self._connection, release, None, exploited_only=True):
            if one.fixed and not one.unimportant:
                by_package[one.package].append(one)
        kept = [pair for pair in known.items() if pair[0][0] == current][-_MOST_RELEASES:]
        _EXPLOITED[self._connection.engine] = dict(kept) | {(current, release): by_package}
        return by_package


def _holding(ranges: Ranges, version: str) -> Iterator[Affected]:
    return (one for alike in ranges if alike[0].holds(version) for one in alike)


def _read_fixable(
    ranges_of: Callable[[str, str], Ranges], release: str, package: str, version: str
) -> list[Flaw]:
    return [one.flaw for one in _holding(ranges_of(release, package), version) if one.fixed]


def _read_ranges(connection: Connection, ids_only: bool, release: str, package: str) -> Ranges:
    by_ends = defaultdict(list)
    for one in affected_in(connection, release, [package], ids_only=ids_only):
        if not one.unimportant:
            by_ends[one.start, one.start_included, one.end, one.end_included].append(one)
    return list(by_ends.values())
