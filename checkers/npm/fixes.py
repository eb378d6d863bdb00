"""Whether an affected package can be fixed, and how."""

from typing import NamedTuple

from checkers.npm import semver
from checkers.npm.hint import Install, Override, Refresh, Step
from checkers.npm.inventory import specs
from checkers.npm.inventory.tree import Chain, Edge, Package, chains_through
from checkers.npm.registry.advisories import harm
from checkers.npm.registry.catalog import View
from checkers.npm.registry.packument import Release
from protocol.text import some_of


class Fix(NamedTuple):
    release: Release | None
    """None when the fix is a newer dependent that does without the package."""
    steps: list[Step]
    phasing: str | None = None


def chains_to(package: Package) -> list[Chain]:
    """The ways in which other packages need this one."""
    carrier = package.carrier
    edges = [edge for edge in package.dependents if not edge.is_direct]
    chains = [chain for edge in edges for chain in chains_through(edge)]
    if not carrier:
        return chains
    inside = [chain for chain in chains if any(edge.target is carrier for edge in chain)]
    return inside or [chain for edge in carrier.dependents for chain in chains_through(edge)]


def candidates(view: View, package: Package) -> list[Release]:
    if not (packument := view.entry(package.name).packument):
        return []
    releases = packument.releases(view.config.policy(package.name), prereleases=package.version.is_prerelease)
    return [release for release in releases if release.version > package.version]


def fix_direct(view: View, edge: Edge) -> Fix | None:
    if not (release := _nearest(view, edge.target, [edge])):
        return None
    in_range = _admits(view, edge, edge.range, release) and not view.tree.place.is_global
    step = Refresh(edge.key) if in_range else Install(edge, release)
    return Fix(release, [step], _needs_engine(view, edge.target, release))


def fix_indirect(view: View, package: Package) -> Fix | None:
    release = _nearest(view, package, package.dependents)
    chains = chains_to(package)
    if package.carrier:
        return _by_upgrading(view, package, release, chains)
    held = [edge for edge in package.dependents if not (release and _admits(view, edge, edge.range, release))]
    refresh: list[Step] = [Refresh(edge.key) for edge in package.dependents] or [Refresh(package.name)]
    if release and not held:
        return Fix(release, refresh, _needs_engine(view, package, release))
    if fix := _by_upgrading(view, package, release, [chain for chain in chains if chain[-1] in held]):
        return fix._replace(steps=fix.steps + refresh)
    if not release:
        return None
    holders = some_of(sorted({edge.holder.name for edge in held}), 2)
    return Fix(release, [*(Override(edge, release) for edge in held), *refresh], f"held by {holders}")


def _nearest(view: View, package: Package, edges: list[Edge]) -> Release | None:
    """The lowest of the safest newer versions; if possible one in range, runnable and not deprecated."""
    known, policy = view.entry(package.name).advisories, view.config.policy(package.name)
    best = min(
        candidates(view, package),
        key=lambda release: (
            harm(known, release.version),
            not all(semver.satisfies(release.version, edge.range, prereleases=True) for edge in edges),
            bool(release.unmet_engine(policy)),
            release.deprecated,
            release.version,
        ),
        default=None,
    )
    return best if best and harm(known, best.version) < harm(known, package.version) else None


def _admits(view: View, edge: Edge, wanted: str, fix: Release | None) -> bool:
    """Whether npm's choice within `wanted` is as safe as the fix."""
    entry = view.entry(edge.target.name)
    choice = _pick(view, edge, wanted)
    if not (choice and fix) or choice.version < edge.target.version:
        return False
    return harm(entry.advisories, choice.version) <= harm(entry.advisories, fix.version)


def _pick(view: View, edge: Edge, wanted: str) -> Release | None:
    packument = None if edge.target.unchecked else view.entry(edge.target.name).packument
    return packument.pick(wanted, view.config.policy(edge.target.name)) if packument else None


def _by_upgrading(view: View, package: Package, release: Release | None, chains: list[Chain]) -> Fix | None:
    """A fix that comes with newer versions of what needs the package, if one does for every chain."""
    steps: list[Step] = []
    needs: dict[str, Release] = {}
    for chain in chains:
        top = chain[0]
        # A global package has no range, and is offered its latest in any case.
        reaches = ["*"] if view.tree.place.is_global else [top.range, f"^{top.target.text}", "*"]
        choices = filter(None, (_pick(view, top, wanted) for wanted in reaches))
        installed = top.target.version
        upgrades = [
            choice
            for choice in choices
            if choice.version >= installed and (installed.is_prerelease or not choice.version.is_prerelease)
        ]
        upgrade = next((each for each in upgrades if _brings(view, chain, each, package, release)), None)
        if not upgrade:
            return None
        if upgrade.version > installed:
            in_range = upgrade == _pick(view, top, top.range) and not view.tree.place.is_global
            steps.append(Refresh(top.key) if in_range else Install(top, upgrade))
            needs[top.target.name] = max(upgrade, needs.get(top.target.name, upgrade))
        steps += [Refresh(edge.key) for edge in chain[1:] if not edge.target.carrier]
    names = some_of(sorted(f"{name} {upgrade.text}" for name, upgrade in needs.items()), 2)
    return Fix(release, steps, f"needs {names}" if needs else None) if chains else None


def _brings(view: View, chain: Chain, top: Release, package: Package, fix: Release | None) -> bool:
    """Whether a fresh install of `top` has the package fixed, or lacks it, along this chain."""
    release: Release | None = top
    for edge, below in zip(chain, (*chain[1:], None), strict=True):
        if not release or (edge.target is package.carrier and release.version <= edge.target.version):
            return False
        if not below or (text := dict(release.requires).get(below.key)) is None:
            break
        spec = specs.parse(below.key, text)
        wanted = below.range if below.overridden else spec.range
        if spec.name != below.target.name and not below.target.unchecked:
            break
        if below.target is package:
            return _admits(view, below, wanted, fix)
        release = _pick(view, below, wanted)
    # The same version that "lacks" it only shows that the registry's list of its dependencies is incomplete.
    return bool(release and release.version > edge.target.version)


def _needs_engine(view: View, package: Package, release: Release) -> str | None:
    engine = release.unmet_engine(view.config.policy(package.name))
    return f"needs {engine}" if engine else None
