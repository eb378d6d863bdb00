"""Choosing the release to offer for each package of a project."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from checkers.toolkit.projects.model import Advisory, Package, Project, Release
from checkers.toolkit.projects.ranges import Ranges
from protocol.text import some_of


class Offer(NamedTuple):
    package: Package
    release: Release
    held: str | None
    """Why the project's tool would not simply install it."""
    cured: list[Advisory]
    """The worst first."""
    along: set[Package]


def offers(project: Project) -> Iterator[Offer]:
    ranges = Ranges(project)
    for package in project.checked:
        if release := _fix(project, ranges, package) or _newest(ranges, package):
            held = _held(ranges, package, release)
            along = set() if held else ranges.moved_along(package, release)
            yield Offer(package, release, held, _cured(package, release), along)


def _cured(package: Package, release: Release) -> list[Advisory]:
    left = {id for advisory in package.flaws(release.version) for id in advisory.ids}
    return [advisory for advisory in package.flaws(package.version) if left.isdisjoint(advisory.ids)]


def _harm(package: Package, release: Release) -> list[int]:
    """Compares as less for a safer release."""
    return [advisory.severity for advisory in package.flaws(release.version)]


def _fix(project: Project, ranges: Ranges, package: Package) -> Release | None:
    """The easiest step that cures the worst curable flaw: within range the newest, else the nearest."""
    if not (now := _harm(package, package.installed)):
        return None
    usable = [release for release in package.releases or () if not release.needs]
    compatible = [r for r in usable if project.accepts(project.series(package.version), r.version)]
    fixes = []
    for releases in ranges.allowed(package)[::-1], compatible, usable, package.releases or []:
        safest = min(releases, key=lambda release: _harm(package, release), default=None)
        if safest and _harm(package, safest) < now and (cured := _cured(package, safest)):
            fixes.append((cured[0].severity, safest))
    return max(fixes, key=lambda fix: fix[0])[1] if fixes else None


def _newest(ranges: Ranges, package: Package) -> Release | None:
    """What only a dependent could make room for is not the admin's to update."""
    usable = (release for release in reversed(package.releases or ()) if not release.needs)
    beyond = (release for release in usable if package.is_direct or not ranges.holders(package, release))
    now = _harm(package, package.installed)
    newest_first = chain(reversed(ranges.allowed(package)), beyond)
    return next((release for release in newest_first if _harm(package, release) <= now), None)


def _held(ranges: Ranges, package: Package, release: Release) -> str | None:
    if release in ranges.allowed(package):
        return None
    if release.needs:
        return f"needs {release.needs}"
    holders = ranges.holders(package, release)
    return (
        (holders and f"held by {some_of(holders, 2)}")
        or ranges.beyond(package, release)
        or "held by what it requires"
    )
