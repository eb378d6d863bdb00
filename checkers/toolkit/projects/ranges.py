"""Which newer releases a project's ranges allow, where its packages may move together."""

from collections import defaultdict

from checkers.toolkit.projects.model import Package, Project, Release


class Ranges:
    """Drops each release that some neighbour could not live with in any of its own, again and again.

    That is less than a solver does, so a hint gives its tool upper bounds and not exact versions.
    """

    def __init__(self, project: Project) -> None:
        self._project, self._packages = project, project.packages
        self._dependents: dict[str, list[Package]] = defaultdict(list)
        for package in self._packages.values():
            for name in package.requires:
                self._dependents[name].append(package)
        self._left = {
            package: [r for r in package.releases or () if not r.needs and not self.beyond(package, r)]
            for package in self._packages.values()
        }
        while sum(map(self._narrow, self._left)):
            pass

    def allowed(self, package: Package) -> list[Release]:
        return self._left[package]

    def beyond(self, package: Package, release: Release) -> str | None:
        """The `phasing` of the project's own range that rules it out."""
        accepts = self._project.accepts
        return next(
            (why for why, wanted in package.wanted.items() if not accepts(wanted, release.version)), None
        )

    def holders(self, package: Package, release: Release) -> list[str]:
        """The dependents that rule it out, however far they may be updated."""
        return [
            dependent.name
            for dependent in self._dependents[package.name]
            if not any(
                self._project.accepts(text, release.version) for text in self._asked(dependent, package)
            )
        ]

    def moved_along(self, package: Package, release: Release) -> set[Package]:
        """The packages that must be updated with it."""
        accepts = self._project.accepts
        moved, ahead = {package}, [(package, release)]
        while ahead:
            one, target = ahead.pop()
            above = [
                d for d in self._dependents[one.name] if not accepts(d.requires[one.name], target.version)
            ]
            below = [other for other, text in self._needed(target) if not accepts(text, other.version)]
            for other in {*above, *below} - moved:
                moved.add(other)
                ahead += [(other, newest) for newest in self._left[other][-1:]]
        return moved

    def _needed(self, release: Release) -> list[tuple[Package, str]]:
        found = ((self._packages.get(name), text) for name, text in release.requires.items())
        return [(package, text) for package, text in found if package and package.version is not None]

    def _asked(self, dependent: Package, package: Package) -> set[str]:
        options = (dependent.installed, *self._left[dependent])
        return {each.requires[package.name] for each in options if package.name in each.requires}

    def _narrow(self, package: Package) -> bool:
        if not (before := self._left[package]):
            return False
        accepts = self._project.accepts
        asked = [self._asked(dependent, package) for dependent in self._dependents[package.name]]
        unmet = {
            (other.name, text)
            for other, text in {need for release in before for need in self._needed(release)}
            if text != package.requires.get(other.name)
            and not any(accepts(text, each.version) for each in (other.installed, *self._left[other]))
        }
        self._left[package] = [
            release
            for release in before
            if unmet.isdisjoint(release.requires.items())
            and all(any(accepts(text, release.version) for text in texts) for texts in asked)
        ]
        return len(self._left[package]) < len(before)
