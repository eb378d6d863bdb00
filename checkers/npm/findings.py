"""Turning one tree and what the registries know of it into updates."""

from checkers import Result
from checkers.npm import semver
from checkers.npm.fixes import Fix, fix_direct, fix_indirect
from checkers.npm.hint import Hints
from checkers.npm.inventory.tree import Edge, Package, above
from checkers.npm.moves import Move
from checkers.npm.registry.advisories import affecting, public_ids
from checkers.npm.registry.catalog import View
from checkers.npm.registry.packument import Release
from checkers.npm.whereabouts import Whereabouts
from checkers.toolkit.projects.grading import grade
from protocol import Update


class Findings:
    def __init__(self, view: View, result: Result, hints: Hints) -> None:
        self._view, self._result, self._hints = view, result, hints
        self.whereabouts = Whereabouts(view.tree, lambda name: view.entry(name).access.is_default)
        self._offered: list[tuple[Package, Release, Update]] = []
        self._fixed_by: list[tuple[Move, list[str]]] = []
        """The moves of direct dependencies that bring a fix to a package below them."""
        self.need_newer_engine: set[str] = set()

    def add_all(self) -> None:
        view = self._view
        for edge in view.tree.direct:
            if self._is_affected(edge.target):
                self._add_affected(edge.target, self.whereabouts.of_direct(edge), fix_direct(view, edge))
            else:
                self._add_outdated(edge)
        for package in view.tree.packages:
            if self._is_affected(package) and not package.is_direct:
                self._add_affected(package, self.whereabouts.of_inner(package), fix_indirect(view, package))
        for move, ids in self._fixed_by:
            for parent, release, update in self._offered:
                if parent is move.edge.target and release.version >= move.release.version:
                    update.advisories = sorted({*(update.advisories or ()), *ids}) or None

    def _is_affected(self, package: Package) -> bool:
        return bool(affecting(self._view.entry(package.name).advisories, package.version))

    def _add_outdated(self, edge: Edge) -> None:
        package = edge.target
        if not (packument := self._view.entry(package.name).packument):
            return
        policy = self._view.config.policy(package.name)
        wanted = packument.offer(edge.range, package.version, policy)
        release = wanted or packument.offer("*", package.version, policy)
        tagged = packument.tagged(policy.tag)
        if tagged and tagged.version > (release or package).version and tagged.unmet_engine(policy):
            self.need_newer_engine.add(package.name)
        if not release:
            return
        engine = release.unmet_engine(policy)
        update = self._result.add(
            package.name,
            package.text,
            release.text,
            priority="normal" if wanted else "low",
            source=self.whereabouts.of_direct(edge),
            phasing=f"needs {engine}" if engine else None,
            ecosystem=self.whereabouts.ecosystem(package),
        )
        self._offered.append((package, release, update))
        after = edge.range if wanted else semver.restyled(edge.range, release.text)
        move = Move(edge, release, after, is_choice=release == packument.pick(after, policy))
        self._hints.add(update, self._view, package, [move])

    def _add_affected(self, package: Package, source: str, fixes: list[Fix]) -> None:
        entry = self._view.entry(package.name)
        found = affecting(entry.advisories, package.version)
        if not fixes:
            self._result.add(
                package.name,
                package.text,
                "none" if entry.packument else "unknown",
                priority=grade(found[0].severity)[1],
                source=source,
                phasing="no fix yet" if entry.packument else "fix not looked up",
                url=found[0].url,
                ecosystem=self.whereabouts.ecosystem(package),
                advisories=public_ids(found),
            )
            return
        fix = fixes[0]
        left = (
            {each.identity for each in affecting(entry.advisories, fix.release.version)}
            if fix.release
            else set()
        )
        all_cured = [each for each in found if each.identity not in left] or found[:1]
        cured, ids = all_cured[0], public_ids(all_cured)
        type, priority = grade(found[0].severity, cured.severity)
        update = self._result.add(
            package.name,
            package.text,
            fix.release.text if fix.release else "removed",
            type=type,
            priority=priority,
            source=source,
            phasing=next((each.phasing for each in fixes if each.phasing), None),
            url=cured.url,
            ecosystem=self.whereabouts.ecosystem(package),
            advisories=ids,
        )
        if fix.release:
            self._offered.append((package, fix.release, update))
        parents = set(above(package))
        moves = (move for each in fixes for move in each.moves if move.changes_version)
        self._fixed_by += [
            (move, ids) for move in moves if move.edge.is_direct and move.edge.target in parents
        ]
        for each in fixes:
            self._hints.add(update, self._view, package, each.moves)
