"""One check: read the environments, ask their indexes about them, and list what was found."""

from pathlib import Path

from packaging.version import Version

from checkers import Checked, CheckError, Context, Result
from checkers.python import PythonSettings
from checkers.python.access import Access
from checkers.python.advisories import Advisories
from checkers.python.hint import add_steps
from checkers.python.index import Indexes, releases
from checkers.python.inventory import Environment, read_environment
from checkers.python.requirements import add_ranges
from checkers.toolkit.http import Http, host_of
from checkers.toolkit.projects.failures import Failures
from checkers.toolkit.projects.findings import Findings
from checkers.toolkit.projects.model import Package
from checkers.toolkit.projects.named import named_folders
from checkers.toolkit.projects.offers import offers
from checkers.toolkit.projects.route import Route, no_advisories

_MARKERS = ("pyvenv.cfg", ".venv/pyvenv.cfg", "venv/pyvenv.cfg", "env/pyvenv.cfg")
_PARALLEL = 12
_ROUNDS = 8


def check(settings: PythonSettings, context: Context, found: list[Path]) -> Checked:
    findings, deadline = Findings(add_steps), context.deadline
    result = findings.result
    named = named_folders(
        settings.environments, _MARKERS, "[python] environments", result.errors, deadline.part(0.3)
    )
    accesses = {}
    for environment in findings.read([*named, *found], read_environment, deadline.part(0.4)):
        try:
            if environment.declared.fault:
                raise CheckError(environment.declared.fault)
            add_ranges(environment)
            accesses[environment] = Access(environment)
        except CheckError as error:
            result.errors.append(str(error))
    asking = _Asking(Http(deadline.part(0.9), parallel=_PARALLEL), accesses, result)
    asking.for_releases()
    if settings.advisories:
        asking.for_advisories()
    result.errors += asking.failures.errors()
    return findings.finish("environment", "the Python version", advisories=settings.advisories), findings.hint


class _Asking:
    def __init__(self, http: Http, accesses: dict[Environment, Access], result: Result) -> None:
        self._http, self._accesses, self._result = http, accesses, result
        self._owners = {package: environment for environment in accesses for package in environment.checked}
        newest_first = sorted(self._owners, key=lambda package: package.version, reverse=True)
        self._indexes = Indexes(http, {package.name: package.version for package in newest_first})
        self._advisories = Advisories(http)
        self._homes: dict[Package, Route] = {}
        """The first index that has each package, which alone hears of its version."""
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
        if isinstance(home, Route):
            self._homes[package] = home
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
        self._for_fixes({package for package in packages if package.advisories})

    def _for_fixes(self, affected: set[Package]) -> None:
        """An answer covers only the version that was named, and a would-be fix may have its own advisory."""
        asked: set[tuple[Package, Version]] = set()
        for _ in range(_ROUNDS):
            chosen = (
                offer for environment in {self._owners[p] for p in affected} for offer in offers(environment)
            )
            fixes = {(o.package, o.release.version) for o in chosen if o.cured} - asked
            self._http.map(lambda fix: self._flaws(*fix), fixes)
            asked |= fixes
            affected = {package for package, _ in fixes}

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
