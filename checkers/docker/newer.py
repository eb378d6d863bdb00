"""Finding the tag that really follows on a container's. A higher number alone may be a stray.

Publishers leave such tags behind: 20.04.1 beside a `latest` of 5.1.4, or 1.0.5-ls126 from before 1.0.5-ls41.
"""

import contextlib
from datetime import datetime, timedelta, timezone
from itertools import takewhile
from typing import NamedTuple

from checkers import CheckError
from checkers.docker import tags
from checkers.docker.inventory.engine import Image
from checkers.docker.reference import Reference
from checkers.docker.registry.client import Registry, Tag
from checkers.docker.registry.endpoint import Absent
from checkers.docker.release import NoSuchPlatform, Release, from_labels, published

_MAX_LINES = 8
_MAX_TRIES = 4  # in one line, since each may cost a pull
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
        lines = tags.lines(self._running, candidates)
        leaps = {self._running: 0} | {tag: line.leaps for line in lines for tag in line.tags}
        doubts: list[str] = []
        for number, line in enumerate(lines):
            latest = self._latest_among(tags.likely_latest(self._running, lines[number:][:_MAX_LINES]))
            if latest and line.leaps > leaps[latest]:
                continue
            if number >= _MAX_LINES and self._is_far(line):
                doubts.append(f"{line.tags[0]} may be a stray")
            elif found := self._best_of(line, latest, doubts):
                return found._replace(doubt=next(iter(doubts), None))
        return Newer(doubt=next(iter(doubts), None))

    def _best_of(self, line: tags.Line, latest: str | None, doubts: list[str]) -> Newer | None:
        """`latest` is the tag of that image, if it is in this line or below."""
        for tag in takewhile(lambda each: each != latest, line.tags[:_MAX_TRIES]):
            if alias := self._same_as(tag, tags.unreleased_aliases(tag, self._listed)):
                # With no `latest` to tell them apart, the alias may just have reached a release.
                doubts += [] if latest else [f"{tag} is the same image as {alias}"]
                continue
            if not (release := self._runnable(tag, doubts)):
                break
            stray = self._is_stray(tag, release, latest)
            if stray is None and (latest or line.leaps):
                doubts.append(f"{tag} may be a stray")
            elif not stray:
                return Newer(tag, release)
            if latest or self._is_far(line):
                break
        else:
            doubts += [] if latest else [f"{tag} may be a stray" for tag in line.tags[_MAX_TRIES:]]
        if not latest or latest not in line.tags:
            return None
        # It needs no date, so it costs a download only where that would tell its version.
        release = self._runnable(latest, doubts) if from_labels(self._image.labels).labelled else Release()
        return release and Newer(latest, release)

    def _runnable(self, tag: str, doubts: list[str]) -> Release | None:
        try:
            return self._release(tag)
        except NoSuchPlatform:
            doubts.append(f"{tag} has no image for {self._image.platform}")
            return None

    def _is_far(self, line: tags.Line) -> bool:
        return bool(line.leaps) or tags.major(line.tags[0]) != tags.major(self._running)

    def _is_stray(self, tag: str, release: Release, latest: str | None) -> bool | None:
        """Whether it was built before a lower version. None where a date is not known."""
        if not release.built:
            return None
        grace = timedelta() if latest and tags.same_minor(tag, latest) else _STRAY_AGE
        if datetime.now(timezone.utc).date() - release.built <= grace:
            return False
        with contextlib.suppress(NoSuchPlatform):
            if built := self._release(latest or self._running).built:
                return built - release.built > grace
        return None

    def _release(self, tag: str) -> Release:
        try:
            return published(self._registry, self._find(tag), self._image.platform)
        except CheckError:
            return Release()

    def _latest_among(self, choices: list[str]) -> str | None:
        """The one that its publisher calls `latest`."""
        return self._same_as("latest", choices) if "latest" in self._listed else None

    def _same_as(self, tag: str, choices: list[str]) -> str | None:
        """The first that is the same image. Only HEAD requests tell it."""
        with contextlib.suppress(CheckError):
            for choice in choices:
                digest = self._find(tag).digest
                with contextlib.suppress(Absent):
                    if self._find(choice).digest == digest:
                        return choice
        return None

    def _find(self, tag: str) -> Tag:
        return self._registry.find(self._reference._replace(tag=tag))
