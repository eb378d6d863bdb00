"""Advisories, and how badly they affect a version."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from checkers.npm import semver
from checkers.npm.semver import Version
from checkers.toolkit.projects.grading import severity

_PUBLIC_ID = re.compile(r"GHSA(-[0-9a-z]+)+|CVE-\d{4}-\d+")


class Advisory(NamedTuple):
    severity: int
    identity: str
    """Its URL where it has one, since one advisory can come under several ids."""
    range: str

    @property
    def url(self) -> str | None:
        return self.identity if self.identity.startswith(("https://", "http://")) else None


def parse(answer: Any) -> dict[str, set[Advisory]]:
    """The bulk endpoint's answer. Raises ValueError for any other shape: it must not pass for clean."""
    if not isinstance(answer, dict) or not all(
        isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)
        for entries in answer.values()
    ):
        raise ValueError
    return {name: set(map(_advisory, entries)) for name, entries in answer.items()}


def affecting(advisories: set[Advisory], version: Version) -> list[Advisory]:
    """The worst first."""
    found = {
        advisory.identity: advisory
        for advisory in sorted(advisories)
        if semver.satisfies(version, advisory.range, prereleases=True)
    }
    return sorted(found.values(), reverse=True)


def public_ids(advisories: Iterable[Advisory]) -> list[str]:
    """The registry's own numbers mean nothing elsewhere, but an advisory's URL ends in its GHSA id."""
    return [found[0] for each in advisories if (found := _PUBLIC_ID.search(each.identity))]


def harm(advisories: set[Advisory], version: Version) -> list[int]:
    """Compares as less for a safer version."""
    return [advisory.severity for advisory in affecting(advisories, version)]


def _advisory(entry: dict[str, Any]) -> Advisory:
    affected = str(entry.get("vulnerable_versions") or "*")
    return Advisory(
        severity=severity(entry.get("severity")),
        identity=str(entry.get("url") or entry.get("id") or entry.get("title")),
        range=affected if semver.is_range(affected) else "*",
    )
