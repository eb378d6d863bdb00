"""Which of the versions on offer count as updates, and how urgently."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from checkers import Result
from checkers.apt import AptSettings
from checkers.apt.inventory.dpkg import Installed
from checkers.apt.inventory.provenance import Provenance, SourceStep
from checkers.apt.native.plan import Plan
from checkers.apt.native.versions import Offers, Package, Versions
from checkers.apt.sources.archives import Archive
from checkers.apt.sources.system import System
from protocol import Priority
from protocol.text import some_of


class Offer(NamedTuple):
    package: Package
    version: str
    fix: Archive | None
    """The security archive that makes it a security update."""


class Findings:
    def __init__(self, settings: AptSettings, result: Result) -> None:
        self._settings, self._result = settings, result

    def offers(self, packages: Iterable[Package], system: System, provenance: Provenance) -> Iterator[Offer]:
        others = []
        for package in packages:
            fix = self._fix(package) if package.pending else None
            blocked = None if fix else _blocked_fix(package, system)
            if blocked and not provenance.follows_another_publisher(package):
                yield Offer(package, *blocked)
                continue
            if blocked:  # the fix is for the distribution's build, and may be of another series
                others.append(package.name)
            if package.pending:
                yield Offer(package, package.candidate, fix)
        if others:
            self._result.notes.append(f"newer only from another publisher: {some_of(sorted(others))}")

    def add(
        self,
        offers: Iterable[Offer],
        installed: dict[str, Installed],
        plan: Plan,
        sources: Mapping[str, SourceStep],
    ) -> None:
        hidden = 0
        for package, version, fix in offers:
            obstacle = _obstacle(package.name, plan) if version == package.candidate else "pinned"
            deferred = package.name in plan.deferred
            if deferred and not fix and self._settings.phased == "hide":
                hidden += 1
                continue
            priority: Priority = "low" if deferred else "normal"
            if fix:
                priority = self._settings.security_priority([package.name.partition(":")[0]])
            archive = fix or next(iter(package.offers[version]), None)
            source = sources[package.name]
            self._result.add(
                package.name,
                package.installed,
                version,
                type="security" if fix else "regular",
                priority=priority,
                source=archive.title if archive else None,
                phasing="held" if installed[package.name].held else obstacle,
                ecosystem="deb" if source.in_feed else None,
                source_package=source.installed.name,
                current_source_version=source.installed.version,
                new_source_version=source.new_version,
            )
        if hidden:
            self._result.notes.append(f"{hidden} deferred by phasing and hidden")

    def _fix(self, package: Package) -> Archive | None:
        """A security archive with a version above the installed one, up to and with the candidate."""
        beyond = package.above(package.candidate)
        return self.security(
            {v: held for v, held in package.above(package.installed).items() if v not in beyond}
        )

    def security(self, offers: Offers) -> Archive | None:
        archives = (archive for holding in offers.values() for archive in holding)
        return next((a for a in archives if a.is_security(self._settings.security_archives)), None)

    def note_blind_spots(self, versions: Versions, pending: list[Package]) -> None:
        result = self._result
        marking = {a.publisher for a in versions.archives if a.is_security(self._settings.security_archives)}
        unmarked = Counter(
            archives[0].publisher
            for package in pending
            if (archives := package.offers[package.candidate])
            and not self._fix(package)
            and marking.isdisjoint(archive.publisher for archive in archives)
        )
        if not marking:
            result.notes.append("security unknown: no source is a security archive")
        elif unmarked:
            result.notes.append(f"security unknown for {unmarked.total()} from {some_of(sorted(unmarked))}")
        if not result.errors:  # with a list missing, all of its packages would look orphaned
            orphans = sorted(
                package.name for package in versions.packages if not any(package.offers.values())
            )
            result.not_checked += [f"{name} (no update source)" for name in orphans]


def _obstacle(name: str, plan: Plan) -> str | None:
    if name in plan.deferred:
        return "deferred" if plan.deferred[name] is None else f"deferred {plan.deferred[name]}%"
    return "kept back" if name in plan.kept_back else None


def _blocked_fix(package: Package, system: System) -> tuple[str, Archive] | None:
    """The highest version in the system's own security archive that apt would not choose."""
    offers = ((version, archive) for version, holding in package.blocked.items() for archive in holding)
    return next((offer for offer in offers if offer[1] in system.security_archives), None)
