"""Finding the tag that really follows on a container's. A higher number alone may be a stray."""

import contextlib
from datetime import datetime, timedelta, timezone
from typing import NamedTuple

from checkers import CheckError
from checkers.docker import tags
from checkers.docker.inventory.engine import Image
from checkers.docker.reference import Reference
from checkers.docker.registry.client import Registry, Tag
from checkers.docker.registry.endpoint import Absent
from checkers.docker.release import NoSuchPlatform, Release, from_labels, published

_MAX_LINES = 8
# An old line may get its last fix some months after a newer line got its own.
_STRAY_AGE = timedelta(days=180)


class Newer(NamedTuple):
    tag: str | None = None
    release: Release = Release()
    doubt: str | None = None
    """Why a newer tag may exist that was not found."""
    failure: str | None = None


class NewerTags:
    """For one image that runs under one tag."""

    def __init__(self, registry: Registry, reference: Reference, image: Image) -> None:
        assert reference.tag
        self._registry, self._reference, self._image = registry, reference, image
        self._running = reference.tag

    def find(self, same_major: bool) -> Newer:
        if self._running == "latest":
            return Newer()
        if not tags.is_version(self._running):
            return Newer(doubt=f"{self._running} is no version")
        listed = self._registry.tags(self._reference)
        self._listed = listed.tags
        newer = self._best(tags.higher(self._running, listed.tags, same_major=same_major))
        # A mirror need not list tags at all.
        failure = None if listed.route.mirror else listed.failure
        if not (newer.tag or newer.doubt or failure):
            other = tags.higher_in_another_shape(self._running, listed.tags, same_major=same_major)
            if self._registry.lists_only_a_cache(self._reference):
                return Newer(doubt="a mirror may list only those that it has cached")
            if other and not self._latest_among([self._running]):
                return Newer(doubt=f"higher ones, such as {other}, have another shape")
        return newer._replace(failure=failure)

    def _best(self, candidates: list[str]) -> Newer:
        leaps = {**dict(ends := tags.line_ends(self._running, candidates)), self._running: 0}
        lines, doubt = [tag for tag, _ in ends], None
        for number, tag in enumerate(lines):
            far = bool(leaps[tag]) or tags.major(tag) != tags.major(self._running)
            latest = self._latest_among([*lines[number:][:_MAX_LINES], self._running]) if far else None
            if latest and leaps[tag] > leaps[latest]:
                continue
            if number >= _MAX_LINES and far:
                doubt = doubt or f"{tag} may be a stray"
                continue
            doubtful = far and tag != latest
            try:
                labelled = from_labels(self._image.labels).labelled
                release = self._release(tag) if doubtful or labelled else Release()
                stray = self._is_stray(release, latest or self._running) if doubtful else False
            except NoSuchPlatform:
                doubt = doubt or f"{tag} has no image for {self._image.platform}"
                continue
            if stray is None and (latest or leaps[tag]):
                doubt = doubt or f"{tag} may be a stray"
            elif not stray:
                return Newer(tag, release, doubt)
        return Newer(doubt=doubt)

    def _is_stray(self, release: Release, lower: str) -> bool | None:
        """Whether it was built long before a lower version. None where a date is not known."""
        if not release.built:
            return None
        if datetime.now(timezone.utc).date() - release.built <= _STRAY_AGE:
            return False
        with contextlib.suppress(NoSuchPlatform):
            if built := self._release(lower).built:
                return built - release.built > _STRAY_AGE
        return None

    def _release(self, tag: str) -> Release:
        try:
            return published(self._registry, self._find(tag), self._image.platform)
        except CheckError:
            return Release()

    def _latest_among(self, choices: list[str]) -> str | None:
        """The one that its publisher calls `latest`. Only HEAD requests tell it."""
        if "latest" in self._listed:
            with contextlib.suppress(CheckError):
                latest = self._find("latest").digest
                for tag in choices:
                    with contextlib.suppress(Absent):
                        if self._find(tag).digest == latest:
                            return tag
        return None

    def _find(self, tag: str) -> Tag:
        return self._registry.find(self._reference._replace(tag=tag))
