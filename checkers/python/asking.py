"""What the indexes are asked about the environments' packages, and what their silence means."""

from contextlib import suppress

from packaging.version import Version

from checkers import CheckError, Result
from checkers.python.access import Access
from checkers.python.advisories import Advisories
from checkers.python.index import File, Indexes, releases
from checkers.python.inventory import Environment, requirements_in
from checkers.python.requirements import ranges_of
from checkers.toolkit.http import Http, host_of
from checkers.toolkit.projects.failures import Failures
from checkers.toolkit.projects.model import Package
from checkers.toolkit.projects.offers import Offer, offers
from checkers.toolkit.projects.route import Route, no_advisories

_ROUNDS = 7


class Asking:
    def __init__(self, http: Http, accesses: dict[Environment, Access], result: Result) -> None:
        self._http, self._accesses, self._result = http, accesses, result
        self._owners = {package: environment for environment in accesses for package in environment.checked}
        newest_first = sorted(self._owners, key=lambda package: package.version, reverse=True)
        self._indexes = Indexes(http, {package.name: package.version for package in newest_first})
        self._advisories = Advisories(http)
        self._homes: dict[Package, Route] = {}
        """The first index that has each package, which alone hears of its version."""
        self._undescribed: dict[Package, dict[Version, File]] = {}
        self.failures = Failures()

    def for_releases(self) -> None:
        unknown = [
            p
            for p, known in zip(self._owners, self._http.map(self._releases, self._owners), strict=True)
            if not known
        ]
        working = {self._owners[package] for package in self._owners if package.releases is not None}
        for package in unknown:
            environment = self._owners[package]
            if environment in working or not self._accesses[environment].indexes:
                package.unchecked, package.is_foreign = "not in its indexes", environment in working
            else:
                cause = f"No index of {environment.folder} has it. Check pip's index-url and its login."
                self.failures.add(CheckError(cause), package.name)

    def _releases(self, package: Package) -> bool:
        """False if all sources answer that they lack it. Like pip, it takes the releases of all together."""
        environment = self._owners[package]
        access = self._accesses[environment]
        try:
            indexed = {
                index: self._indexes.listing(index, package.name)
                for index in access.indexes_for(package.name)
            }
            linked = [self._indexes.linked(source, package.name) for source in access.links]
        except CheckError as error:
            self.failures.add(error, package.name)
            return True
        if not (listings := list(filter(None, (*indexed.values(), *linked)))):
            return False
        package.releases = releases(environment, package, {file for each in listings for file in each.files})
        package.retired = listings[0].retired
        home = next((index for index, listing in indexed.items() if listing), None)
        package.is_foreign |= bool(indexed) and home != next(iter(indexed))
        if isinstance(home, Route) and (listing := indexed[home]):
            self._homes[package] = home
            newer = (file for file in sorted(listing.files) if file.version > package.version)
            self._undescribed[package] = {file.version: file for file in newer if file.metadata}
        return True

    def for_advisories(self) -> None:
        packages = list(self._homes)
        answers = dict(
            zip(packages, self._http.map(lambda p: self._flaws(p, p.version), packages), strict=True)
        )
        answering = {self._homes[package] for package, answered in answers.items() if answered}
        for package in self._owners:
            if package.releases is None or answers.get(package):
                continue
            if package.is_foreign or package not in self._homes or self._homes[package] in answering:
                self._result.not_checked.append(f"{package.name} (its index has no advisories)")
            else:
                cause = (
                    f"{host_of(self._homes[package].url)} has none. Use an index that has PyPI's JSON API."
                )
                self.failures.add(no_advisories(cause, "python"), package.name)

    def about_offers(self) -> None:
        """A release may require what a range forbids, or have a flaw of its own. Then another is offered."""
        seen: set[tuple[Package, Version]] = set()
        environments = set(self._accesses)
        for turn in range(_ROUNDS):
            chosen = (offer for environment in environments for offer in offers(environment))
            new = [
                o for o in chosen if o.package in self._homes and (o.package, o.release.version) not in seen
            ]
            # Where a release was no good, more and more of those before it are read at once.
            unread = [pair for offer in new if not offer.held for pair in self._unread(offer, 2**turn)]
            fixes = [(o.package, o.release.version) for o in new if o.cured]
            self._http.map(lambda pair: self._describe(*pair), unread)
            self._http.map(lambda pair: self._flaws(*pair), fixes)
            seen |= {(offer.package, offer.release.version) for offer in new}
            environments = {self._owners[offer.package] for offer in new}

    def _unread(self, offer: Offer, most: int) -> list[tuple[Package, File]]:
        files = self._undescribed[offer.package]
        versions = sorted((version for version in files if version <= offer.release.version), reverse=True)
        return [(offer.package, files.pop(version)) for version in versions[:most]]

    def _describe(self, package: Package, file: File) -> None:
        """Without an answer, the release stays on offer, and pip decides."""
        with suppress(CheckError):
            if text := self._indexes.metadata(self._homes[package], package.name, file):
                requires = ranges_of(package.name, requirements_in(text), self._owners[package].python)
                for place, release in enumerate(listed := package.releases or []):
                    if release.version == file.version:
                        listed[place] = release._replace(requires=requires)

    def _flaws(self, package: Package, version: Version) -> bool:
        """False if the index has no word on it."""
        try:
            advisories = self._advisories.of(self._homes[package], package.name, version)
        except CheckError as error:
            if package.is_foreign:  # a private index may refuse what it does not serve
                return False
            self.failures.add(no_advisories(error, "python"), package.name)
            return True
        known = {id for advisory in package.flaws(version) for id in advisory.ids}
        package.advisories += [advisory for advisory in advisories or () if known.isdisjoint(advisory.ids)]
        return advisories is not None
