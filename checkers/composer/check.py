"""One check: read the projects, ask their repositories about them, and list what was found."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from checkers import Checked, CheckError, Context, Result
from checkers.composer import ComposerSettings, config, php
from checkers.composer.access import Access
from checkers.composer.hint import add_steps
from checkers.composer.inventory import ComposerProject, is_drupals, read_project
from checkers.composer.repository import Listing, Repositories
from checkers.toolkit.http import Http, host_of
from checkers.toolkit.projects.failures import Failures
from checkers.toolkit.projects.findings import Findings
from checkers.toolkit.projects.model import Package
from checkers.toolkit.projects.named import named_folders
from checkers.toolkit.projects.route import Route, no_advisories

_PARALLEL = 10  # as Packagist asks


class _Setup(NamedTuple):
    project: ComposerProject
    layers: list[config.Layer]
    accesses: list[Access]


class _Answer(NamedTuple):
    setup: _Setup
    package: Package
    access: Access
    listing: Listing


def check(settings: ComposerSettings, context: Context, found: list[Path]) -> Checked:
    findings, failures, deadline = Findings(add_steps), Failures(), context.deadline
    result = findings.result
    named = named_folders(
        settings.projects, ["composer.json"], "[composer] projects", result.errors, deadline.part(0.3)
    )
    setups = []
    for project in findings.read(
        [*named, *found], lambda folder, *_: read_project(folder), deadline.part(0.4)
    ):
        try:
            setups.append(_setup(project))
        except CheckError as error:  # going on could name a private package to the wrong repository
            result.errors.append(str(error))

    asked = [(setup, package) for setup in setups for package in setup.project.checked]
    newest_first = sorted((package for _, package in asked), key=lambda each: each.version, reverse=True)
    http = Http(deadline.part(0.85), parallel=_PARALLEL)
    repositories = Repositories(http, {package.name: package.version for package in newest_first})
    answers = [a for each in http.map(lambda pair: _ask(repositories, *pair, failures), asked) for a in each]
    # PHP takes more memory than the check itself, and is needed only to judge a newer release.
    host = cache(lambda: php.host_platform(deadline.part(0.3)))
    for answer in answers:
        _take_releases(answer, host)
    if settings.advisories:
        _ask_advisories(repositories, answers, result, failures)
    result.errors += failures.errors()
    return findings.finish("project", "PHP or its extensions", advisories=settings.advisories), findings.hint


def _setup(project: ComposerProject) -> _Setup:
    layers = config.layers(project.folder, project.files, project.manifest)
    accesses = [Access(row, layer, layers, project.folder) for row, layer in config.repositories(layers)]
    return _Setup(project, layers, accesses)


def _ask(repositories: Repositories, setup: _Setup, package: Package, failures: Failures) -> list[_Answer]:
    """As Composer does, it stops at the first canonical repository that has the package."""
    answers = []
    try:
        for access in setup.accesses:
            if package.is_foreign and access.row is config.PACKAGIST:  # a private name stays private
                continue
            if listing := repositories.listing(access, package.name):
                answers.append(_Answer(setup, package, access, listing))
                if access.row.get("canonical", True):
                    break
    except CheckError as error:
        failures.add(error, package.name)
        return []
    if not answers and (package.is_foreign or not setup.accesses):
        package.unchecked = "not in its repositories"
    elif not answers:
        cause = (
            f"No repository of {setup.project.folder} has it. Check their settings and logins, or replace it."
        )
        failures.add(CheckError(cause), package.name)
    elif (home := answers[-1].access) is not setup.accesses[-1] and not is_drupals(home.url):
        package.is_foreign = True
    return answers


def _take_releases(answer: _Answer, host: Callable[[], php.Platform]) -> None:
    package, setup = answer.package, answer.setup
    least = setup.project.least_stability(package)
    newer = [
        release._replace(needs=php.unmet(php.project_platform(host(), setup.layers), package, release))
        for release in answer.listing.releases
        if release.version > package.version and release.version.stage >= least
    ]
    package.releases = sorted([*(package.releases or ()), *newer], key=lambda release: release.version)
    package.retired = package.retired or answer.listing.retired


def _ask_advisories(
    repositories: Repositories, answers: list[_Answer], result: Result, failures: Failures
) -> None:
    """A package is named only to a repository that has it."""
    asked: dict[Route, list[Package]] = defaultdict(list)
    for setup, package, access, listing in answers:
        try:
            if route := repositories.advisories_route(access):
                asked[route].append(package)
            elif listing.advisories is not None:
                package.advisories += listing.advisories
            elif access is setup.accesses[-1]:
                raise CheckError(f"{host_of(access.url)} has none. Use a repository that has them.")
            else:
                result.not_checked.append(f"{package.name} (its repository has no advisories)")
        except CheckError as error:
            failures.add(no_advisories(error, "composer"), package.name)
    for route, packages in asked.items():
        try:
            known = repositories.advisories(route, sorted({package.name for package in packages}))
        except CheckError as error:
            failures.add(no_advisories(error, "composer"), "")
            continue
        for package in packages:
            package.advisories += known.get(package.name, [])
        result.not_checked += [
            f"{p.name} (its repository has no advisories)" for p in packages if p.name not in known
        ]
