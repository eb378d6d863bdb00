"""One check: read the trees, ask for advisories, then for versions, and list what was found."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from checkers import CheckError, Context, Deadline, Result
from checkers.npm import NpmSettings
from checkers.npm.findings import Findings
from checkers.npm.fixes import candidates, chains_to
from checkers.npm.hint import Hints, identity
from checkers.npm.inventory.locations import Location
from checkers.npm.inventory.node import Nodes
from checkers.npm.inventory.prefixes import find_prefixes, out_of_sight, prefix_location
from checkers.npm.inventory.projects import project_locations
from checkers.npm.inventory.scan import NothingInstalled, Scan
from checkers.npm.inventory.tree import Package
from checkers.npm.registry.advisories import affecting
from checkers.npm.registry.catalog import Catalog, Entry, View
from checkers.npm.registry.config import Config
from checkers.toolkit.hints import Checked
from protocol.text import plural, some_of

_MAX_ERRORS = 20


def check(settings: NpmSettings, context: Context, found: list[Path]) -> Checked:
    one = _Check(context.deadline)
    return one.run(settings.global_, settings.projects, found, settings.advisories), one.hints.command


class _Check:
    def __init__(self, deadline: Deadline) -> None:
        self.hints = Hints(deadline)
        self._deadline = deadline
        self._result = Result(inventory=[])
        self._catalog = Catalog(deadline, self._result)

    def run(self, global_: bool, projects: list[str], found: list[Path], advisories: bool) -> Result:
        result, catalog = self._result, self._catalog
        # Projects need the prefixes too, to find their Node.js.
        prefixes = find_prefixes(result.errors if global_ else [])
        places = project_locations(projects, found, result.errors, self._deadline.part(0.3))
        if global_:
            places = [*map(prefix_location, prefixes), *places]
            result.not_inventoried += out_of_sight()
            result.not_checked += result.not_inventoried
        views = list(self._read(places, Nodes(prefixes, self._deadline)))
        if advisories:
            catalog.ask_advisories(
                (view.entry(package.name), package.text) for view in views for package in view.tree.packages
            )
        catalog.ask_packuments(entry for view in views for entry in _needed(view))
        # The answer covers only the versions that were named, and a would-be fix may have its own advisory.
        catalog.ask_advisories(
            (view.entry(package.name), release.text)
            for view in views
            for package in _affected(view)
            for release in candidates(view, package)
        )
        result.notes += _notes(views, advisories)
        self._list(views)
        return self._tidied()

    def _read(self, places: list[Location], nodes: Nodes) -> Iterator[View]:
        deadline = self._deadline.part(0.6)
        for place in places:
            try:
                tree = Scan(place, deadline.part(0.5), self._result).read()
                yield View(self._catalog, tree, Config(place, nodes))
            except CheckError as error:
                if place.is_named or not isinstance(error, NothingInstalled):
                    self._result.errors.append(str(error))

    def _list(self, views: list[View]) -> None:
        held_back: set[str] = set()
        for view in views:
            findings = Findings(view, self._result, self.hints)
            findings.add_all()
            for source, packages in findings.whereabouts.inventories().items():
                self._result.add_inventory("npm", packages, source=source)
            held_back |= findings.need_newer_engine
        if held_back:
            self._result.notes.append(
                f"held back by the Node.js or npm version: {some_of(sorted(held_back), 5)}"
            )

    def _tidied(self) -> Result:
        """Copies of a package, and trees that share a fault, are each told once."""
        result = self._result
        unique = {
            identity(update): update
            for update in sorted(result.updates, key=lambda u: u.urgency, reverse=True)
        }
        result.updates = sorted(unique.values(), key=lambda update: (update.source or "", update.name))
        result.not_checked = list(dict.fromkeys(result.not_checked))
        errors = list(dict.fromkeys([*self._catalog.errors(), *result.errors]))
        more = len(errors) - _MAX_ERRORS
        result.errors = errors[:_MAX_ERRORS] + [f"And {plural(more, 'more error')}."] * (more > 0)
        return result


def _affected(view: View) -> list[Package]:
    packages = view.tree.packages
    return [
        package for package in packages if affecting(view.entry(package.name).advisories, package.version)
    ]


def _needed(view: View) -> Iterator[Entry]:
    """The direct dependencies, the affected packages, and those on the way between them."""
    packages = [edge.target for edge in view.tree.direct]
    for package in _affected(view):
        packages.append(package)
        for chain in chains_to(package):
            for upper, lower in pairwise(chain):
                if not upper.target.unchecked:
                    view.entry(upper.target.name).follow.add(lower.key)
                    packages.append(upper.target)
    for package in dict.fromkeys(packages):
        entry = view.entry(package.name)
        entry.dated |= view.config.policy(package.name).before is not None
        entry.declared |= not (view.tree.place.is_global or package.carrier)
        yield entry


def _notes(views: list[View], advisories: bool) -> Iterator[str]:
    places = [view.tree.place for view in views]
    prefixes = sum(place.is_global for place in places)
    counts = {"global folder": prefixes, "project": len(places) - prefixes}
    if where := " and ".join(plural(count, noun) for noun, count in counts.items() if count):
        yield f"{plural(sum(len(view.tree.packages) for view in views), 'package')} in {where}"
    if not advisories:
        yield "advisories off"
