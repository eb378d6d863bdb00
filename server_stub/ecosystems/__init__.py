"""The kinds of package that a feed describes. A module here with an `ECOSYSTEM` is all it takes to add one.

A release is what a feed describes as a whole, such as `Debian:12`, `Ubuntu:jammy` or `npm`.
"""

import importlib
import pkgutil
import re
from functools import cache, lru_cache
from typing import Any

from protocol.report import MAX_VERSION, System
from server_stub.ecosystems.base import Ecosystem


@cache
def ecosystems() -> dict[str, Ecosystem]:
    """By the word with which their releases start."""
    modules = (importlib.import_module(f"{__name__}.{one.name}") for one in pkgutil.iter_modules(__path__))
    return {module.ECOSYSTEM.name: module.ECOSYSTEM for module in modules if hasattr(module, "ECOSYSTEM")}


@lru_cache(maxsize=1024)
def ecosystem_of(release: str) -> Ecosystem:
    return ecosystems()[re.split("[:-]", release)[0]]


def release_of(kind: str, system: System | None) -> str | None:
    """Of an inventory's or an update's `ecosystem`. None where no feed describes it."""
    releases = (one.release_of(kind, system) for one in ecosystems().values() if kind in one.kinds)
    return next(filter(None, releases), None)


def feed_of(release: str) -> str:
    return ecosystem_of(release).feed.replace("SERIES", release.partition(":")[2])


@lru_cache(maxsize=2048)
def version_key(release: str, version: str) -> Any:
    """Comparable with the keys of the same release. None if `version` is no version of that kind."""
    if len(version) > MAX_VERSION or not version.isascii():
        return None
    return ecosystem_of(release).order(version)


def compare_versions(release: str, one: str, other: str) -> int | None:
    """-1, 0 or 1. None where they have no known order."""
    first, second = version_key(release, one), version_key(release, other)
    return None if first is None or second is None else int(first > second) - int(first < second)
