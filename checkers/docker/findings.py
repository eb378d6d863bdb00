"""Deciding whether a container runs what its tag now stands for."""

import contextlib
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from checkers import CheckError
from checkers.docker import NewerTagsSetting
from checkers.docker.inventory.engine import Container, Engine, Image
from checkers.docker.newer import Newer, NewerTags
from checkers.docker.reference import HUB, Reference
from checkers.docker.registry.client import Blocked, QuotaLow, Registry, Tag
from checkers.docker.registry.endpoint import Absent
from checkers.docker.registry.manifests import MAX_NESTING
from checkers.docker.registry.once import Once
from checkers.docker.release import NoSuchPlatform, Release, from_labels, published, running


@dataclass
class Finding:
    engine: Engine
    container: Container
    change: Literal["rebuilt", "unconfirmed", "pulled", "built"] | None = None
    """Rebuilt in the registry, perhaps only for another platform, or already pulled or built on this host."""
    digest: str = ""
    """Of the image that the change leads to."""
    newer_tag: str | None = None
    not_checked: str | None = None
    errors: list[str] = field(default_factory=list)
    old: Release = field(default_factory=Release)
    new: Release = field(default_factory=Release)
    """Of the newer tag, or else of the image that the change leads to."""

    def __post_init__(self) -> None:
        self.old = from_labels(self.container.image.labels)


def without_registry(engine: Engine, container: Container) -> Finding | None:
    """The finding for a container about which no registry has anything to say."""
    if not container.reference:
        return Finding(engine, container, not_checked="started by image ID")
    if not container.reference.tag:
        return Finding(engine, container, not_checked="pinned by digest")
    if (container.successor or container.image).origin != "local":
        return None
    if successor := container.successor:
        return Finding(engine, container, "built", successor.id, new=from_labels(successor.labels))
    return Finding(engine, container, not_checked="local image")


class TagCheck:
    """The containers of one engine that share a tag, against that tag in its registry."""

    def __init__(self, engine: Engine, registry: Registry, reference: Reference) -> None:
        assert reference.tag
        self._engine, self._registry = engine, registry
        self._reference = reference
        self._tag: Tag | None = None
        self._newer: Once[Newer] = Once()
        self._official = reference.registry == HUB and reference.repository.startswith("library/")

    def findings(self, containers: list[Container]) -> list[Finding]:
        try:
            tag = self._tag = self._registry.find(self._reference)
        except Blocked as error:
            return [Finding(self._engine, container, not_checked=str(error)) for container in containers]
        except CheckError as error:
            return [self._unanswered(container, error) for container in containers]
        return [self._compare(container, tag) for container in containers]

    def complete(self, finding: Finding, newer_tags: NewerTagsSetting) -> None:
        """Adds a newer tag, and what the images say of themselves."""
        if not self._tag:
            return
        image, successor = finding.container.image, finding.container.successor
        if newer_tags:
            search = partial(
                NewerTags(self._registry, self._reference, image).find, newer_tags == "same-major"
            )
            newer = self._newer.get((image.id, newer_tags), search)
            finding.newer_tag, finding.new = newer.tag, newer.release
            finding.errors += [newer.failure] if newer.failure else []
            finding.not_checked = finding.not_checked or (newer.doubt and f"newer tags: {newer.doubt}")
        if finding.newer_tag or finding.change not in ("rebuilt", "pulled"):
            return
        if finding.change == "pulled" and successor:
            finding.new = from_labels(successor.labels)
        with contextlib.suppress(CheckError, NoSuchPlatform):  # the digests then stand for the versions
            if finding.change == "rebuilt" or self._registry.has_cached(self._tag):
                release = published(self._registry, self._tag, image.platform)
                finding.new = release if release.labelled else finding.new
        if finding.new.annotated:
            finding.old = running(self._registry, self._tag, image)

    def _unanswered(self, container: Container, error: CheckError) -> Finding:
        finding = Finding(self._engine, container)
        # Hub's official images are all public, so there even a failed login hides nothing.
        absent = isinstance(error, Absent) and (self._official or not error.login_failed)
        maybe_local = absent and (container.successor or container.image).origin == "unknown"
        if not maybe_local:
            finding.errors.append(str(error))
        else:
            finding.not_checked = (
                "local image" if self._official else "local image, or private without a login"
            )
        if successor := container.successor:
            finding.change = "built" if maybe_local else "pulled"
            finding.digest = (*successor.digests, successor.id)[0]
            finding.new = from_labels(successor.labels)
        return finding

    def _compare(self, container: Container, tag: Tag) -> Finding:
        finding = Finding(self._engine, container, digest=tag.digest)
        pulled = container.successor and tag.digest in container.successor.digests
        # On the other stores a new ID is a new image; on this one it may be a new index around the same.
        if pulled and self._engine.store != "containerd":
            finding.change = "pulled"
            return finding
        try:
            if not self._leads_to(tag, container.image, container.manifest):
                finding.change = "pulled" if pulled else "rebuilt"
        except NoSuchPlatform:
            finding.not_checked = f"its tag now has no image for {container.image.platform}"
        except CheckError as error:
            finding.change = "pulled" if pulled else "unconfirmed"
            finding.errors += [] if isinstance(error, QuotaLow) else [str(error)]
        return finding

    def _leads_to(self, tag: Tag, image: Image, own_manifest: str | None) -> bool:
        if tag.digest in image.digests or tag.digest == own_manifest:
            return True
        if not image.platform.architecture:  # the engine has lost the image, so it is old for certain
            return False
        own = {*image.digests, *filter(None, [own_manifest])}
        if self._engine.store == "containerd" and not own_manifest:
            with contextlib.suppress(Absent):  # older engines tell only the index, which may be gone
                own.update(self._registry.manifest(tag, image.id).digests_for(image.platform))
        return self._holds(tag, tag.digest, image, own, MAX_NESTING)

    def _holds(self, tag: Tag, digest: str, image: Image, own: set[str], depth: int) -> bool:
        if digest in own or not depth:
            return digest in own
        manifest = self._registry.manifest(tag, digest)
        if manifest.config:
            return manifest.config == image.id
        if not (candidates := manifest.digests_for(image.platform)):
            raise NoSuchPlatform
        if own.intersection(candidates):
            return True
        # On the other stores, an image's ID is the digest of its configuration.
        by_config = self._engine.store != "containerd"
        return by_config and any(self._holds(tag, each, image, own, depth - 1) for each in candidates)
