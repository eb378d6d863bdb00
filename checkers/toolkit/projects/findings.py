"""Turning projects, and what their registries said, into a result and the makings of a hint."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from checkers.base import CheckError, Deadline, Result
from checkers.toolkit.hints import Script, unasked
from checkers.toolkit.projects.grading import grade
from checkers.toolkit.projects.logins import is_address
from checkers.toolkit.projects.model import Advisory, Package, Project
from checkers.toolkit.projects.offers import Offer, offers
from protocol import Update
from protocol.text import plural, some_of

Kind = TypeVar("Kind", bound=Project)


class Plan(NamedTuple):
    """What a hint has to do in one project."""

    fixes: list[Offer]
    """With what must move along."""
    others: list[Offer]
    held: list[Offer]
    ignored: list[Package]
    unasked: list[Offer]
    """Among the ignored: those that are only no security fix, and may move if a fix needs them."""


class Findings(Generic[Kind]):
    def __init__(self, steps: Callable[[Script, Kind, Plan], None]) -> None:
        self.result = Result(inventory=[])
        self._steps = steps
        self._offered: dict[Kind, list[tuple[Update, Offer]]] = {}

    def read(
        self, folders: Iterable[Path], reader: Callable[[Path, Deadline, Result], Kind], deadline: Deadline
    ) -> Iterator[Kind]:
        """Each folder once, under its first name. One that cannot be read is an error, and costs no other."""
        unique: dict[str, Path] = {}
        for folder in folders:
            unique.setdefault(os.path.realpath(folder), folder)
        for folder in unique.values():
            try:
                project = reader(folder, deadline.part(0.5), self.result)
            except CheckError as error:
                self.result.errors.append(str(error))
            else:
                self._offered[project] = []
                yield project

    def finish(self, noun: str, runtime: str, *, advisories: bool) -> Result:
        """Call it once the registries have answered. `noun` is the word for a project."""
        result = self.result
        for project in self._offered:
            self._add(project)
            project.add_inventory(result)
        packages = [package for project in self._offered for package in project.packages.values()]
        result.notes.append(f"{plural(len(packages), 'package')} in {plural(len(self._offered), noun)}")
        result.notes += ["advisories off"] * (not advisories)
        if held := sorted({each.name for each in packages if each.releases and each.releases[-1].needs}):
            result.notes.append(f"held back by {runtime}: {some_of(held, 5)}")
        if retired := sorted({f"{each.name} ({each.retired})" for each in packages if each.retired}):
            result.notes.append(f"no longer kept: {some_of(retired)}")
        result.not_checked += [f"{each.name} ({each.unchecked})" for each in packages if each.unchecked]
        result.not_checked = sorted(set(result.not_checked))
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        script, kept, allowed = Script(), set(map(id, updates)), set(map(id, unasked(updates)))
        for project, offered in self._offered.items():
            urgent = {one for u, offer in offered if id(u) in kept and offer.cured for one in offer.along}
            taken = kept | {id(u) for u, offer in offered if id(u) in allowed and offer.package in urgent}
            wanted = [offer for update, offer in offered if id(update) in taken]
            ignored = [offer.package for update, offer in offered if id(update) not in taken]
            free = [offer for offer in wanted if not offer.held]
            fixes = [offer for offer in free if offer.package in urgent]
            others = [offer for offer in free if offer.package not in urgent]
            spare = [o for u, o in offered if id(u) in allowed and id(u) not in taken and not o.held]
            if wanted:
                self._steps(
                    script, project, Plan(fixes, others, [o for o in wanted if o.held], ignored, spare)
                )
        return script.text()

    def _add(self, project: Kind) -> None:
        chosen = {offer.package: offer for offer in offers(project)}
        for package in project.checked:
            offer, flaws = chosen.get(package), package.flaws(package.version)
            if offer and offer.cured:
                update = self._list(project, package, offer.release.text, offer.held)
                update.type, update.priority = grade(flaws[0].severity, offer.cured[0].severity)
                _name(update, offer.cured)
            elif flaws:
                asked = package.releases is not None
                new, why = ("none", "no fix yet") if asked else ("unknown", "fix not looked up")
                update, offer = self._list(project, package, new, why), None
                update.type, update.priority = grade(flaws[0].severity)
                _name(update, flaws)
            elif offer:
                update = self._list(project, package, offer.release.text, offer.held)
                update.priority = "low" if offer.held else "normal"
            elif package.retired and package.is_direct:
                self._list(project, package, "none", package.retired).priority = "low"
            if offer:
                self._offered[project].append((update, offer))

    def _list(self, project: Kind, package: Package, new: str, phasing: str | None) -> Update:
        ecosystem = None if package.is_foreign else project.ecosystem
        source = str(project.folder)
        return self.result.add(
            package.name, package.text, new, source=source, phasing=phasing, ecosystem=ecosystem
        )


def _name(update: Update, advisories: list[Advisory]) -> None:
    update.url = next((each.url for each in advisories if is_address(each.url)), None)
    update.advisories = sorted({id for each in advisories for id in each.ids}) or None
