"""One check from start to end: find the sites, read them, ask about them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from checkers import CheckError, Context, Deadline, Result
from checkers.toolkit.hints import Checked
from checkers.toolkit.http import Http
from checkers.wordpress import WordPressSettings
from checkers.wordpress.directory import Closure, Directory, batches
from checkers.wordpress.findings import Answers, Findings
from checkers.wordpress.hint import hint
from checkers.wordpress.inventory.installed import Extension, Inventory, Kind, take_inventory
from checkers.wordpress.inventory.search import Search
from checkers.wordpress.inventory.site import runner, sites_of
from checkers.wordpress.inventory.site_files import real_path
from checkers.wordpress.sitecode import ask_site
from protocol.text import plural, some_of

Value = TypeVar("Value")

_KINDS: tuple[Kind, ...] = ("plugin", "theme")
_SITES_RUN_AT_ONCE = 4
_ERRORS_PER_SITE = 5


def check(settings: WordPressSettings, context: Context, found: list[Path]) -> Checked:
    findings, deadline = Findings(), context.deadline
    result = findings.result
    cores = _find_cores(settings.sites, found, deadline.part(0.25), result)
    inventories = _read_sites(cores, deadline.part(0.4), result.errors)

    http = Http(deadline.part(0.5 if settings.run_site_code else 0.95))
    directory = Directory(http, settings.api_url)
    cores_to_check = [inventory for inventory in inventories if inventory.own_core]
    _check_cores(cores_to_check, directory, http, findings)
    answers = http.map(lambda inventory: _ask_directory(inventory, directory), inventories)
    heard = list(zip(inventories, answers, strict=True))
    slugs = [a.slug(e) for inventory, a in heard for e in inventory.extensions if a.may_be_closed(e)]
    closed: dict[str, Closure] = {}
    for some in http.map(lambda batch: _attempt(result.errors, directory.closed, batch), batches(slugs)):
        closed |= some or {}
    if settings.run_site_code:
        with ThreadPoolExecutor(_SITES_RUN_AT_ONCE) as pool:
            list(pool.map(partial(_ask_updaters, deadline=deadline), inventories, answers))

    for inventory, answer in heard:
        for extension in inventory.extensions:
            findings.extension(inventory, extension, answer, closed)
        findings.installed(inventory, answer, closed)
        result.not_checked += inventory.not_checked
        result.errors += inventory.errors[:_ERRORS_PER_SITE]
        if more := inventory.errors[_ERRORS_PER_SITE:]:
            result.errors.append(f"{inventory.site.path} has {plural(len(more), 'more error')}.")
    result.notes.append(plural(len(inventories), "site"))
    return findings.finish(), partial(hint, findings.steps)


def _find_cores(patterns: Sequence[str], also: list[Path], deadline: Deadline, result: Result) -> list[Path]:
    search, errors = Search(lambda: deadline.remaining), result.errors
    cores = [] if patterns else list(search.usual_places())
    for pattern in patterns:
        found = list(search.matching(pattern))
        if not found and not search.cut_short:
            errors.append(f"No WordPress site was found at {pattern}. Correct [wordpress] sites.")
        cores += found
    if search.unreadable:
        folders = some_of(f"{folder} ({cause})" for folder, cause in search.unreadable.items())
        errors.append(f"Cannot look for sites in {folders}. Run the agent as root, or set [wordpress] sites.")
    if search.cut_short:
        errors.append("The search for sites took too long. List them in [wordpress] sites.")
    for places in result.not_checked, result.not_inventoried:
        places += [f"{place} ({why})" for place, why in search.passed_over.items()]
    return sorted({real_path(core): core for core in reversed(cores + also)}.values())


def _read_sites(cores: list[Path], deadline: Deadline, errors: list[str]) -> list[Inventory]:
    inventories = []
    for done, core in enumerate(cores):
        if not deadline.remaining:
            unread = some_of(map(str, cores[done:]))
            errors.append(f"No time was left to read {unread}. Raise this checker's timeout.")
            break
        # Each gets a share of what is left, so that one slow site leaves time for the others.
        inventories += [take_inventory(site, deadline.part(0.25)) for site in sites_of(core)]
    return inventories


def _check_cores(inventories: list[Inventory], directory: Directory, http: Http, findings: Findings) -> None:
    if not inventories:
        return
    errors = findings.result.errors
    statuses = _attempt(errors, directory.core_statuses) or {}
    builds = sorted({(inventory.version, inventory.locale) for inventory in inventories})
    offered = http.map(lambda build: _attempt(errors, directory.core_releases, *build), builds)
    releases = dict(zip(builds, offered, strict=True))
    for inventory in inventories:
        findings.core(inventory, releases[inventory.version, inventory.locale] or {}, statuses)


def _ask_directory(inventory: Inventory, directory: Directory) -> Answers:
    answers = Answers()
    for kind in _KINDS:
        if asked := [e for e in inventory.extensions if e.kind == kind and _may_be_listed(e)]:
            offers = _attempt(inventory.errors, directory.offers, kind, asked, inventory.version)
            if offers is not None:
                answers.directory[kind] = {e.key: offers[e.key] for e in asked if e.key in offers}
    return answers


def _may_be_listed(extension: Extension) -> bool:
    return not extension.packaged and not extension.updated_elsewhere


def _ask_updaters(inventory: Inventory, answers: Answers, deadline: Deadline) -> None:
    site = inventory.site
    if not site.config:  # unpacked, but never set up
        return
    try:
        user = runner(site)
    except CheckError as refusal:
        if any(not e.packaged and not answers.offer(e) for e in inventory.extensions):
            inventory.errors.append(f"Cannot run the site {site.path}: {refusal}")
        return
    try:
        answer = ask_site(site, user, deadline.part(0.5))
    except CheckError as error:
        inventory.errors.append(f"Cannot run the site {site.path}: {error}")
        return
    answers.updaters = answer.offers
    if answer.unreachable:
        inventory.errors.append(
            f"The updaters in {site.path} got no answer from {some_of(answer.unreachable)}. "
            "Check the network, or remove the plugin or theme whose vendor is gone."
        )


def _attempt(errors: list[str], ask: Callable[..., Value], *arguments: object) -> Value | None:
    try:
        return ask(*arguments)
    except CheckError as error:
        errors.append(str(error))
        return None
