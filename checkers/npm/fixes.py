"""Whether an affected package can be fixed, and by which moves."""

from collections.abc import Iterator
from typing import NamedTuple

from checkers.npm import peers, semver
from checkers.npm.inventory import specs
from checkers.npm.inventory.tree import Chain, Edge, Package, chains_through
from checkers.npm.moves import Move
from checkers.npm.registry.advisories import harm
from checkers.npm.registry.catalog import View
from checkers.npm.registry.packument import Release
from protocol.text import some_of

_MAX_COMPANIONS = 30


class Fix(NamedTuple):
    release: Release | None
    """None when the fix is another version of a dependent, which does without the package."""
    moves: list[Move]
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
    """The newer releases however young; for a withdrawn one also those that it came after."""
    if package.unchecked or not (packument := view.entry(package.name).packument):
        return []
    policy = view.config.policy(package.name)._replace(before=None)
    latest = packument.tagged("latest")
    # What happens to a malicious release: it is unpublished, or the latest tag is taken back from it.
    withdrawn = not packument.release(package.text) or (
        latest and latest.version < package.version and semver.same_line(latest.version, package.version)
    )
    return [
        release
        for release in packument.releases(policy, prereleases=package.version.is_prerelease)
        if release.version > package.version
        or (withdrawn and (release == latest or semver.same_line(release.version, package.version)))
    ]


def fix_direct(view: View, edge: Edge) -> list[Fix]:
    """The dependency's own fix, and one for the packages that would keep a copy of the old version."""
    package = edge.target
    if not (release := _nearest(view, package, [edge])):
        return []
    others = [each for each in package.dependents if not (each.is_direct or each.is_peer)]
    keeps_copies = view.tree.manager in ("pnpm", "Yarn 1")  # even where the range would allow the fix
    held = [each for each in others if keeps_copies or _move(view, each, release).leaves_range]
    fixes = [Fix(release, [_move(view, edge, release)]), _fix_copy(view, package, held) if held else None]
    return [_completed(view, package, fix) for fix in fixes if fix]


def fix_indirect(view: View, package: Package) -> list[Fix]:
    fix = _fix_copy(view, package, package.dependents)
    return [_completed(view, package, fix)] if fix else []


def _fix_copy(view: View, package: Package, edges: list[Edge]) -> Fix | None:
    release = _nearest(view, package, edges)
    chains = chains_to(package)
    if package.carrier or view.tree.place.is_global:
        return _by_upgrading(view, package, release, chains)
    moves = [_move(view, edge, release) for edge in edges] if release else []
    free = [move for move in moves if not move.leaves_range]
    held = [edge for edge in edges if not any(move.edge is edge for move in free)]
    if release and not held:
        return Fix(release, moves)
    if fix := _by_upgrading(view, package, release, [chain for chain in chains if chain[-1] in held]):
        return fix._replace(moves=free + fix.moves)
    holders = {edge.holder.name if edge.override is None else "an override" for edge in held}
    return Fix(release, moves, f"held by {some_of(sorted(holders), 2)}") if release else None


def _completed(view: View, package: Package, fix: Fix) -> Fix:
    """With the peers that must move along, and with what stands in its way."""
    fix = fix if view.tree.place.is_global else _with_peers(view, fix)
    policy, packument = view.config.policy(package.name), view.entry(package.name).packument
    if fix.release and packument and not packument.is_old_enough(fix.release.text, policy):
        return Fix(fix.release, [], "held by min-release-age or before")
    engine = fix.release and fix.release.unmet_engine(policy)
    return fix._replace(phasing=f"needs {engine}") if engine else fix


def _with_peers(view: View, fix: Fix) -> Fix:
    moves = list(fix.moves)
    for _ in range(_MAX_COMPANIONS):
        moved = {move.edge.target: move.release for move in moves}
        if not (conflict := next(peers.conflicts(moved), None)):
            break
        other = conflict.peer if conflict.holder in moved else conflict.holder
        fitting = (
            release
            for release in sorted(candidates(view, other) if other.is_direct and other not in moved else ())
            if all(each[:2] != conflict[:2] for each in peers.conflicts({**moved, other: release}))
        )
        if not (companion := next(fitting, None)):
            return fix._replace(phasing=f"held by {other.name}")
        moves += [_exactly(view, edge, companion) for edge in other.dependents if edge.is_direct]
    return Fix(fix.release, moves, fix.phasing or _needs(moves[len(fix.moves) :]))


def _nearest(view: View, package: Package, edges: list[Edge]) -> Release | None:
    """The closest of the safest versions; if possible one that can be installed as things are."""
    entry, policy = view.entry(package.name), view.config.policy(package.name)
    known, now = entry.advisories, harm(entry.advisories, package.version)
    releases = sorted(candidates(view, package))
    newer = [release for release in releases if release.version > package.version]
    older = [release for release in reversed(releases) if release.version < package.version]
    return min(
        (release for release in newer + older if harm(known, release.version) < now),
        key=lambda release: (
            not (entry.packument and entry.packument.is_old_enough(release.text, policy)),
            harm(known, release.version),
            not all(semver.satisfies(release.version, edge.range, prereleases=True) for edge in edges),
            bool(release.unmet_engine(policy)),
            any(peers.conflicts({package: release})),
            not semver.same_line(release.version, package.version),
            release.deprecated,
        ),
        default=None,
    )


def _move(view: View, edge: Edge, fix: Release) -> Move:
    """To the package manager's own choice where that is as good as the fix, else to the fix itself."""
    exact = _exactly(view, edge, fix)
    for wanted in () if view.tree.place.is_global else (edge.range, exact.range):
        choice = _safe_choice(view, edge, wanted, fix)
        if choice and not any(peers.conflicts({edge.target: choice})):
            return Move(edge, choice, wanted, is_choice=True)
    return exact


def _exactly(view: View, edge: Edge, release: Release) -> Move:
    wanted = edge.range
    if not (semver.satisfies(release.version, wanted) or release == _pick(view, edge, wanted)):
        is_ours = edge.is_direct or edge.override is not None
        wanted = semver.restyled(wanted if is_ours else "^0", release.text)
    return Move(edge, release, wanted, is_choice=release == _pick(view, edge, wanted))


def _safe_choice(view: View, edge: Edge, wanted: str, fix: Release | None) -> Release | None:
    """npm's choice within `wanted`, if it is as safe as the fix."""
    known, choice = view.entry(edge.target.name).advisories, _pick(view, edge, wanted)
    if not (choice and fix) or choice.version < min(edge.target.version, fix.version):
        return None
    return choice if harm(known, choice.version) <= harm(known, fix.version) else None


def _pick(view: View, edge: Edge, wanted: str) -> Release | None:
    packument = None if edge.target.unchecked else view.entry(edge.target.name).packument
    return packument.pick(wanted, view.config.policy(edge.target.name)) if packument else None


def _by_upgrading(view: View, package: Package, fix: Release | None, chains: list[Chain]) -> Fix | None:
    """A fix that comes with other versions of what needs the package, if one does for every chain."""
    moves: list[Move] = []
    tops: list[Move] = []
    for chain in chains:
        ways = [chain]
        carrier = package.carrier
        # No override reaches into a bundle, but one can replace the package that has it.
        if carrier and not (carrier.is_wrapped or view.tree.place.is_global):
            ways += [chain[index:] for index, edge in enumerate(chain) if edge.target is carrier]
        found = (_brought(view, way, top, package, fix) for way in ways for top in _upgrades(view, way[0]))
        if not (brought := next(filter(None, found), None)):
            return None
        if view.tree.place.is_global:  # installing one again, even at its version, chooses all inside anew
            moves.append(brought[0])
        else:
            moves += [move for move in brought if move.changes_version and not move.edge.target.carrier]
        tops.append(brought[0])
    return Fix(fix, moves, _needs(tops)) if chains else None


def _upgrades(view: View, top: Edge) -> Iterator[Move]:
    """The least change first."""
    package = top.target
    own = package.text if view.tree.place.is_global else top.range
    is_affected = not package.unchecked and harm(view.entry(package.name).advisories, package.version)
    others = sorted(candidates(view, package))
    older = [release for release in others if is_affected and release.version < package.version]
    lines = [str(major) if major else f"0.{minor}" for major, minor, *_ in (each.version for each in others)]
    for wanted in dict.fromkeys((own, f"^{package.text}", *[f"<{package.text}"] * bool(older), *lines, "*")):
        choice = _pick(view, top, wanted)
        if (
            choice
            and (choice.version >= package.version or choice in older)
            and (package.version.is_prerelease or not choice.version.is_prerelease)
        ):
            yield _exactly(view, top, choice)


def _brought(view: View, chain: Chain, top: Move, package: Package, fix: Release | None) -> list[Move]:
    """What a fresh install of `top` chooses along the chain, if it has the package fixed or lacks it."""
    moves = [top]
    for edge, below in zip(chain, (*chain[1:], None), strict=True):
        if edge.target is package.carrier and not moves[-1].changes_version:
            return []
        if not below or (text := dict(moves[-1].release.requires).get(below.key)) is None:
            break
        spec = specs.parse(below.key, text)
        wanted = spec.range if below.override is None else below.range
        if spec.name != below.target.name and not below.target.unchecked:
            break
        is_last = below.target is package
        if not (release := _safe_choice(view, below, wanted, fix) if is_last else _pick(view, below, wanted)):
            return []
        moves.append(Move(below._replace(range=wanted), release, wanted, is_choice=True))
        if is_last:
            return moves
    # The same version that "lacks" it only shows that the registry's list of its dependencies is incomplete.
    return moves if moves[-1].changes_version else []


def _needs(moves: list[Move]) -> str | None:
    changed = sorted((move for move in moves if move.changes_version), key=lambda move: move.release)
    highest = {move.edge.target.name: move.release.text for move in changed}
    return f"needs {some_of(sorted(map(' '.join, highest.items())), 2)}" if highest else None
