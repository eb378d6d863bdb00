"""Which packages must agree on a version: those that name another as a peer."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from checkers.npm import semver
from checkers.npm.inventory.tree import Package, above
from checkers.npm.registry.packument import Release


class Conflict(NamedTuple):
    holder: Package
    peer: Package
    range: str

    def __str__(self) -> str:
        return f"{self.holder.name} needs {self.peer.name} {self.range} as its peer"


def conflicts(moved: Mapping[Package, Release]) -> Iterator[Conflict]:
    """The peer ranges that would break if these packages had these releases."""
    for package, release in moved.items():
        for edge in package.dependents:
            # What came with a package that moves is chosen anew with it.
            if (
                edge.is_peer
                and _breaks(edge.range, package, release)
                and edge.holder not in moved
                and (edge.holder.is_direct or not any(each in moved for each in above(edge.holder)))
            ):
                yield Conflict(edge.holder, package, edge.range)
        for key, wanted in release.peers:
            peer = _seen_from(package, key)
            if peer and not _fits(moved.get(peer, peer), wanted) and _is_bound(peer, package, moved):
                yield Conflict(package, peer, wanted)


def _fits(each: Package | Release, wanted: str) -> bool:
    return not semver.is_range(wanted) or semver.satisfies(each.version, wanted, prereleases=True)


def _breaks(wanted: str, package: Package, release: Release) -> bool:
    return _fits(package, wanted) and not _fits(release, wanted)


def _seen_from(package: Package, key: str) -> Package | None:
    """The installed peer, unless the project overrides the range or already does without keeping it."""
    for edge in package.needs:
        if edge.key == key and edge.override is not None:
            return None
        if edge.key == key and edge.is_peer:
            return edge.target if _fits(edge.target, edge.range) and not edge.target.unchecked else None
    beside = (edge for dependent in package.dependents for edge in dependent.holder.needs)
    return next((edge.target for edge in beside if edge.key == key and not edge.target.unchecked), None)


def _is_bound(peer: Package, holder: Package, moved: Mapping[Package, Release]) -> bool:
    """Otherwise the peer simply follows its holder."""
    others = (edge for edge in peer.dependents if edge.holder not in moved)
    return holder.is_direct and any(edge.is_direct or edge.is_peer for edge in others)
