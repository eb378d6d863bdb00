"""Turning what is installed and what is offered into a result."""

import html
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cmp_to_key

from checkers import Result
from checkers.wordpress.directory import Closure, Offer
from checkers.wordpress.hint import Step
from checkers.wordpress.inventory.installed import Extension, Inventory, Kind
from checkers.wordpress.versions import compare, newer, satisfies
from protocol import Priority, Update
from protocol.inventory import FOREIGN, Ecosystem, Package
from protocol.text import shorten, some_of

_IN_ORDER = cmp_to_key(compare)


@dataclass
class Answers:
    """What was heard about one site. A kind that the directory did not answer for is absent."""

    directory: dict[Kind, dict[str, Offer]] = field(default_factory=dict)
    updaters: dict[Kind, dict[str, Offer]] = field(default_factory=dict)

    def offer(self, extension: Extension) -> Offer | None:
        return self.from_updater(extension) or self.directory.get(extension.kind, {}).get(extension.key)

    def from_updater(self, extension: Extension) -> Offer | None:
        offer = self.updaters.get(extension.kind, {}).get(extension.key)
        # A site that merely says "no update" cannot overrule the directory.
        if offer and not offer.offered and extension.key in self.directory.get(extension.kind, {}):
            return None
        return offer

    def slug(self, extension: Extension) -> str:
        listed = self.directory.get(extension.kind, {}).get(extension.key)
        return (listed and listed.slug) or extension.folder

    def may_be_closed(self, extension: Extension) -> bool:
        foreign = extension.packaged or extension.updated_elsewhere or self.from_updater(extension)
        return extension.kind == "plugin" and not foreign

    def closure(self, extension: Extension, closed: Mapping[str, Closure]) -> Closure | None:
        return closed.get(self.slug(extension)) if self.may_be_closed(extension) else None

    def is_namesake(self, extension: Extension, closed: Mapping[str, Closure]) -> bool:
        """Whether its headers show that it only shares its slug with a plugin of the directory."""
        closure = self.closure(extension, closed)
        return bool(closure and not self.offer(extension) and _is_another_plugin(extension, closure))


class Findings:
    def __init__(self) -> None:
        self.result = Result(inventory=[])
        self.steps: list[Step] = []
        self._insecure: list[str] = []
        self._needs_php: list[str] = []

    def core(self, inventory: Inventory, releases: Mapping[str, str], statuses: Mapping[str, str]) -> None:
        version = inventory.version or ""
        insecure = statuses.get(version) == "insecure"
        if insecure and not any(newer(release, version) for release in releases):
            releases = {release: "" for release, status in statuses.items() if status == "latest"}
        ahead = sorted((release for release in releases if newer(release, version)), key=_IN_ORDER)
        if not ahead and not insecure:
            return
        update = self.result.add(
            "wordpress",
            version,
            ahead[-1] if ahead else "none",
            type="core",
            priority="critical" if insecure else "normal",
            source=str(inventory.site.path),
            url="https://wordpress.org/download/releases/",
            ecosystem="wordpress-core" if inventory.own_core else None,
        )
        branch = ".".join(version.split(".")[:2]) + "."
        fixes = [r for r in ahead[:-1] if insecure and r.startswith(branch) and statuses.get(r) == "outdated"]
        if insecure:
            self._insecure.append(f"{version} (but not {fixes[-1]})" if fixes else version)
        if ahead:
            php = releases[ahead[-1]] if inventory.requires_php else ""
            needs_php, fix = self._unproven(update, php, inventory.requires_php), fixes[-1] if fixes else ""
            self.steps.append(Step(inventory.site, update, "wordpress", inventory.site.core, needs_php, fix))

    def extension(
        self, inventory: Inventory, extension: Extension, answers: Answers, closed: Mapping[str, Closure]
    ) -> None:
        slug, offer = answers.slug(extension), answers.offer(extension)
        closure = answers.closure(extension, closed)
        why_not = _why_not_checked(extension, offer, answers)
        if answers.is_namesake(extension, closed):
            closure, why_not = None, "not on wordpress.org, where a closed plugin has its slug"
        reason = closure.reason if closure else None
        if why_not or (offer and not newer(offer.version, extension.version)):
            offer = None
        if not offer and reason is None:
            if why_not:
                self.result.not_checked.append(f"{shorten(slug, 100)} ({why_not})")
            return
        obstacle = _obstacle(inventory, extension, offer) if offer else None
        priority: Priority = "normal"
        phasing, url = [obstacle], offer.url if offer else None
        if reason is not None:
            priority = "critical" if reason == "security-issue" else "high"
            phasing.append(f"closed on wordpress.org{': ' if reason else ''}{reason.replace('-', ' ')}")
            url = f"https://wordpress.org/plugins/{slug}/"
        update = self.result.add(
            slug,
            extension.version,
            offer.version if offer else "none",
            type=extension.kind,
            priority=priority,
            source=str(inventory.site.path),
            phasing="; ".join(filter(None, phasing)),
            url=url,
            ecosystem=_ecosystem(extension),
        )
        proven = inventory.requires_php, extension.requires_php
        needs_php = self._unproven(update, offer.requires_php, *proven) if offer else ""
        advice = f"wp-admin would not install it either: {obstacle}." if obstacle else ""
        if offer and _core_too_old(inventory, offer):
            advice = f"It {obstacle}, so check again once the core is updated."
        advice = advice if offer else "It is closed and has no update, so replace or remove it."
        target = _target(extension, inventory)
        self.steps.append(Step(inventory.site, update, target, extension.path, needs_php, obstacle=advice))

    def installed(self, inventory: Inventory, answers: Answers, closed: Mapping[str, Closure]) -> None:
        found: dict[Ecosystem, list[Package]] = defaultdict(list)
        if inventory.version:  # a fork or a distribution's package has fixes that its version does not show
            mark = "" if inventory.own_core else FOREIGN
            found["wordpress-core"].append(Package("wordpress", inventory.version, mark=mark))
        for extension in inventory.extensions:
            mark = FOREIGN if answers.is_namesake(extension, closed) else ""
            line = Package(answers.slug(extension), extension.version, mark=mark)
            found[_ecosystem(extension)].append(line)
        for ecosystem, packages in found.items():
            self.result.add_inventory(ecosystem, packages, source=str(inventory.site.path))
        self.result.not_inventoried += inventory.unread

    def _unproven(self, update: Update, needed: str, *proven: str) -> str:
        """The PHP that serves the site is unknown, but it is at least what the installed code needs."""
        if not needed or any(satisfies(php, needed) for php in proven):
            return ""
        self._needs_php.append(f"{update.name} needs PHP {shorten(needed, 20)}")
        return shorten(needed, 20)

    def finish(self) -> Result:
        """The result, in which what several sites share is said once."""
        result = self.result
        if self._insecure:
            result.notes.append(f"wordpress.org lists {some_of(dict.fromkeys(self._insecure))} as insecure")
        if self._needs_php:
            result.notes.append(f"to update, {some_of(dict.fromkeys(self._needs_php))}")
        result.errors = list(dict.fromkeys(result.errors))
        result.not_checked = list(dict.fromkeys(result.not_checked))
        return result


def _why_not_checked(extension: Extension, offer: Offer | None, answers: Answers) -> str | None:
    if extension.packaged:
        return "a system package"
    if offer:
        return None if offer.offered or (extension.version and offer.version) else "no version"
    if extension.updated_elsewhere:
        return "updated elsewhere"
    return "not on wordpress.org" if extension.kind in answers.directory else None


def _is_another_plugin(extension: Extension, closure: Closure) -> bool:
    """The directory's title is often longer than a plugin's own name, but it lacks none of its words."""
    if not closure.name or "wordpress.org/" in str(extension.fields["PluginURI"]):
        return False
    listed = re.sub(r"\W", "", f"{html.unescape(closure.name)}".lower())
    words = set(re.findall(r"[^\W_]+", str(extension.fields["Name"]).lower())) - {"wp", "wordpress", "plugin"}
    return any(word not in listed and word not in extension.folder for word in words)


def _core_too_old(inventory: Inventory, offer: Offer) -> bool:
    return inventory.version is not None and not satisfies(inventory.version, offer.requires)


def _obstacle(inventory: Inventory, extension: Extension, offer: Offer) -> str | None:
    if _core_too_old(inventory, offer):
        return f"needs WordPress {offer.requires}"
    if extension.broken:
        return "broken theme"
    return None if offer.offered else "not offered to this site"


def _target(extension: Extension, inventory: Inventory) -> str:
    """WP-CLI takes a folder for the first plugin in it, so one of several goes by its file."""
    shared = inventory.per_folder[extension.kind, extension.folder] > 1
    return extension.key.removesuffix(".php") if shared else extension.folder


def _ecosystem(extension: Extension) -> Ecosystem:
    return "wordpress-plugin" if extension.kind == "plugin" else "wordpress-theme"
