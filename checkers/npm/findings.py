"""Turning one tree and what the registries know of it into updates."""

from pathlib import Path

from checkers import Result
from checkers.npm.fixes import Fix, fix_direct, fix_indirect
from checkers.npm.hint import Hints, Install, Refresh, Site
from checkers.npm.inventory.tree import Edge, Package
from checkers.npm.registry.advisories import HIGH, MODERATE, affecting
from checkers.npm.registry.catalog import View
from protocol import Priority

_PRIORITIES: tuple[Priority, ...] = ("low", "low", "normal", "high", "critical")  # by severity


class Findings:
    def __init__(self, view: View, result: Result, hints: Hints) -> None:
        self._view, self._result, self._hints = view, result, hints
        self._place = view.tree.place
        self._site = Site(self._place, view.config.node, view.tree.omits_dev)
        self.need_newer_engine: set[str] = set()

    def add_all(self) -> None:
        view = self._view
        for edge in view.tree.direct:
            if self._is_affected(edge.target):
                self._add_affected(edge.target, self._source(edge), fix_direct(view, edge))
            else:
                self._add_outdated(edge)
        for package in view.tree.packages:
            if self._is_affected(package) and not any(edge.is_direct for edge in package.dependents):
                inside = f" (inside {package.carrier.name})" if package.carrier else ""
                self._add_affected(package, f"{self._place.folder}{inside}", fix_indirect(view, package))

    def _is_affected(self, package: Package) -> bool:
        return bool(affecting(self._view.entry(package.name).advisories, package.version))

    def _source(self, edge: Edge) -> str:
        folder = self._place.folder / (edge.holder.workspace or Path())
        return str(folder) if edge.key == edge.target.name else f"{folder} (as {edge.key})"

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
            source=self._source(edge),
            phasing=f"needs {engine}" if engine else None,
        )
        in_range = release == packument.pick(edge.range, policy) and not self._place.is_global
        self._hints.add(update, self._site, [Refresh(edge.key) if in_range else Install(edge, release)])

    def _add_affected(self, package: Package, source: str, fix: Fix | None) -> None:
        entry = self._view.entry(package.name)
        found = affecting(entry.advisories, package.version)
        if not fix:
            self._result.add(
                package.name,
                package.text,
                "none" if entry.packument else "unknown",
                priority=_PRIORITIES[min(found[0].severity, HIGH)],
                source=source,
                phasing="no fix yet" if entry.packument else "fix not looked up",
                url=found[0].url,
            )
            return
        left = (
            {each.identity for each in affecting(entry.advisories, fix.release.version)}
            if fix.release
            else set()
        )
        cured = next((each for each in found if each.identity not in left), found[0])
        update = self._result.add(
            package.name,
            package.text,
            fix.release.text if fix.release else "removed",
            type="security" if cured.severity >= MODERATE else "regular",
            priority=_PRIORITIES[max(cured.severity, min(found[0].severity, HIGH))],
            source=source,
            phasing=fix.phasing,
            url=cured.url,
        )
        self._hints.add(update, self._site, fix.steps)
