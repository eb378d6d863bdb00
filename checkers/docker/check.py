"""One check of every engine on the host, from its sockets to the result."""

import os
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from checkers import CheckError, Context, Result
from checkers.docker import DockerSettings, NewerTagsSetting, labels
from checkers.docker.exposure import add_exposure
from checkers.docker.findings import Finding, TagCheck, without_registry
from checkers.docker.inventory import sockets
from checkers.docker.inventory.api import Inventory
from checkers.docker.inventory.engine import Container, Engine
from checkers.docker.reference import Reference
from checkers.docker.registry.client import Registry
from checkers.docker.registry.manifests import ManifestCache
from checkers.docker.wording import add_update
from checkers.toolkit.files import user_name
from checkers.toolkit.hints import Checked
from checkers.toolkit.http import Http
from protocol.report import Update
from protocol.text import plural, some_of

if TYPE_CHECKING:
    from checkers.docker.inventory.packages.reader import PackageReader

_Tagged = dict[Reference, list[Container]]


def check(settings: DockerSettings, context: Context) -> Checked:
    one = _Check(context, settings.exclude, settings.newer_tags)
    if settings.packages and context.inventory:
        from checkers.docker.inventory.packages.reader import PackageReader

        one.run(PackageReader(context))
    else:
        one.run(None)
    return one.result, one.hint


class _Check:
    def __init__(self, context: Context, exclude: list[str], newer_tags: NewerTagsSetting) -> None:
        self._context, self._exclude, self._newer_tags = context, exclude, newer_tags
        self._http = Http(context.deadline.part(0.9), parallel=12)  # the rest is for the hint
        self._cache = ManifestCache(context)
        self._failures: dict[str, list[str]] = defaultdict(list)
        self._excluded = 0
        self._unseen: list[str] = []
        self.result = Result()
        self.listed: list[tuple[Update, Finding]] = []

    def run(self, packages: "PackageReader | None") -> None:
        findings: list[Finding] = []
        registries: list[tuple[Engine, _Tagged]] = []
        inventories = self._inventories()
        for inventory in inventories:
            by_registry: dict[str, _Tagged] = defaultdict(lambda: defaultdict(list))
            included = self._included(inventory)
            if packages:
                packages.start(inventory, included)
            for container in included:
                if finding := without_registry(inventory.engine, container):
                    findings.append(finding)
                elif reference := container.reference:
                    by_registry[reference.registry][reference._replace(digest=None)].append(container)
            registries += [(inventory.engine, tagged) for tagged in by_registry.values()]
        # Each registry has threads of its own, so that a dead one holds up no other.
        for found in self._http.map(lambda each: self._check_registry(*each), registries):
            findings += found
        self._cache.prune()
        self._report(findings)
        add_exposure(self.listed, self._context.deadline.part(1 / 2))
        if packages:
            packages.finish(self.result, self._unseen)
        elif self._context.inventory and not self._unseen and not any(one.containers for one in inventories):
            self.result.inventory = []  # with no container, there is nothing that a receiver could miss
        if inventories:
            self.result.notes.append(plural(len(findings), "container"))
        if self._excluded:
            self.result.notes.append(f"{self._excluded} excluded")

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.docker.hint import hint  # most runs find nothing

        return hint([finding for update, finding in self.listed if update in updates], self._context.deadline)

    def _inventories(self) -> list[Inventory]:
        found, socketless = sockets.find(), sockets.podman_without_socket()
        if not found and not socketless:
            raise CheckError("No Docker or Podman socket was found. Start the engine, or set DOCKER_HOST.")
        for uid in socketless:
            self._unseen.append(f"the Podman containers of {user_name(uid)} (no podman.socket)")
            if uid == os.geteuid():
                systemctl = "systemctl --user" if uid else "sudo systemctl"
                remedy = f"{systemctl} enable --now podman.socket"
                self.result.errors.append(f"Podman runs containers, but its socket is off. Run: {remedy}")
            else:
                self.result.not_checked.append(self._unseen[-1])
        inventories = []
        for socket in found:
            try:
                inventories.append(Inventory(socket, self._context.deadline.part(1 / (len(found) + 1))))
            except CheckError as error:
                self.result.errors.append(str(error))
                self._unseen.append(f"{socket} (no answer)")
        return inventories

    def _included(self, inventory: Inventory) -> list[Container]:
        for name, failure in inventory.failures:
            if not self._is_excluded(name):
                self._failures[failure].append(name)
                self._unseen.append(f"{name} (the engine could not describe it)")
        included = [each for each in inventory.containers if self._is_wanted(each)]
        self._excluded += len(inventory.containers) - len(included)
        return included

    def _is_wanted(self, container: Container) -> bool:
        try:
            return not self._is_excluded(container.name, container.source) and labels.is_enabled(container)
        except CheckError as error:
            self._failures[str(error)].append(container.name)
            return True

    def _is_excluded(self, *names: str) -> bool:
        return any(fnmatchcase(name, pattern) for name in names for pattern in self._exclude)

    def _check_registry(self, engine: Engine, tagged: _Tagged) -> list[Finding]:
        registry = Registry(engine, self._http, self._context, self._cache)
        checks = {reference: TagCheck(engine, registry, reference) for reference in tagged}
        found = self._http.map(lambda reference: checks[reference].findings(tagged[reference]), tagged)
        pairs = [
            (check, each) for check, findings in zip(checks.values(), found, strict=True) for each in findings
        ]
        # Only now, so that what is merely good to know takes no quota or time from a verdict.
        self._http.map(lambda pair: self._complete(*pair), pairs)
        return [finding for _, finding in pairs]

    def _complete(self, check: TagCheck, finding: Finding) -> None:
        newer_tags = self._newer_tags
        try:
            newer_tags = labels.newer_tags(finding.container, newer_tags)
        except CheckError as error:
            finding.errors.append(str(error))
        check.complete(finding, newer_tags)

    def _report(self, findings: list[Finding]) -> None:
        listed = set()
        for finding in sorted(findings, key=lambda finding: finding.container.name):
            name = finding.container.name
            for error in finding.errors:
                self._failures[error].append(name)
            if (
                finding.not_checked
                and (line := f"{name} ({finding.not_checked})") not in self.result.not_checked
            ):
                self.result.not_checked.append(line)
            # The tasks of a Swarm service all bear its name.
            if (finding.change or finding.newer_tag) and (finding.engine.socket, name) not in listed:
                listed.add((finding.engine.socket, name))
                self.listed.append((add_update(self.result, finding), finding))
        for failure, names in self._failures.items():
            self.result.errors.append(f"{some_of(dict.fromkeys(names))}: {failure}")
        if self._cache.failure:
            self.result.errors.append(self._cache.failure)
