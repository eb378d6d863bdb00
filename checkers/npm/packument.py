"""What a registry has of one package, and which version npm would choose."""

import sys
from collections.abc import Collection, Iterator
from datetime import datetime, timezone
from typing import Any, NamedTuple

from checkers.npm import semver, specs
from checkers.npm.jsonstream import JsonStream
from checkers.npm.semver import Version
from checkers.npm.territory import table

_Facts = tuple[bool, str, str, tuple[tuple[str, str], ...]]  # the fields of a Release after its text


class Policy(NamedTuple):
    """The settings and surroundings that bear on npm's choice."""

    tag: str
    node: Version | None
    npm: Version | None
    before: datetime | None


class Release(NamedTuple):
    version: Version
    text: str
    deprecated: bool
    node: str
    npm: str
    requires: tuple[tuple[str, str], ...]

    def unmet_engine(self, policy: Policy) -> str | None:
        for engine, version, wanted in (("node", policy.node, self.node), ("npm", policy.npm, self.npm)):
            if version and wanted and not semver.satisfies(version, wanted, prereleases=True):
                return f"{engine} {wanted}"
        return None


class Packument:
    """Keeps only the dependencies in `follow`, and prereleases packed: some packages have thousands."""

    def __init__(self, follow: Collection[str] = (), *, dated: bool = False) -> None:
        self._follow, self._dated = follow, dated
        self._tags: dict[str, Any] = {}
        self._times: dict[str, Any] = {}
        self._stable: list[Release] = []
        self._prereleases: dict[_Facts, bytearray] = {}

    def read(self, pieces: Iterator[bytes]) -> None:
        """Raises ValueError."""
        stream, top = JsonStream(pieces), {}
        self._stable, self._prereleases = [], {}
        shared: dict[_Facts, _Facts] = {}
        for key in stream.keys():  # noqa: SIM118
            if key != "versions":
                value = stream.value()
                if key == "dist-tags" or (key == "time" and self._dated):
                    top[key] = value
                continue
            for text in stream.keys():  # noqa: SIM118
                manifest = stream.value()
                if isinstance(manifest, dict) and (version := semver.parse(text)):
                    facts = self._facts(manifest)
                    facts = shared.setdefault(facts, facts)
                    if version.is_prerelease:
                        self._prereleases.setdefault(facts, bytearray(b"\n")).extend(f"{text}\n".encode())
                    else:
                        self._stable.append(Release(version, text, *facts))
        self._tags, self._times = table(top, "dist-tags"), table(top, "time")

    def __bool__(self) -> bool:
        return bool(self._stable or self._prereleases)

    def releases(self, policy: Policy, *, prereleases: bool = False) -> list[Release]:
        """Those that the policy lets npm install."""
        found = [*self._stable, *(self._unpacked() if prereleases else ())]
        return [release for release in found if self._is_old_enough(release, policy)]

    def tagged(self, tag: str) -> Release | None:
        text = str(self._tags.get(tag))
        if not (version := semver.parse(text)):
            return None
        for facts, packed in self._prereleases.items():
            if f"\n{text}\n".encode() in packed:
                return Release(version, text, *facts)
        return next((release for release in reversed(self._stable) if release.text == text), None)

    def pick(self, wanted: str, policy: Policy) -> Release | None:
        """npm's choice for a version, a range or a tag."""
        if not semver.is_range(wanted):
            release = self.tagged(wanted)
            if release and not self._is_old_enough(release, policy):
                return self.pick(f"<={release.text}", policy)
            return release
        default = self.tagged(policy.tag)
        if (
            default
            and (wanted == "*" or semver.satisfies(default.version, wanted))
            and self._is_old_enough(default, policy)
            and not (default.deprecated or default.unmet_engine(policy))
        ):
            return default
        releases = self.releases(policy, prereleases=any(sign.isalpha() or sign == "-" for sign in wanted))
        return max(
            (release for release in releases if semver.satisfies(release.version, wanted)),
            key=lambda release: (not release.unmet_engine(policy), not release.deprecated, release.version),
            default=None,
        )

    def offer(self, wanted: str, installed: Version, policy: Policy) -> Release | None:
        """npm's choice if it is newer. A prerelease that is merely tagged latest replaces no release."""
        release = self.pick(wanted, policy)
        if (
            release
            and release.version.is_prerelease
            and not installed.is_prerelease
            and wanted in ("*", policy.tag)
        ):
            release = self.pick("<{}.{}.{}".format(*release.version), policy)
        return release if release and release.version > installed else None

    def _unpacked(self) -> Iterator[Release]:
        for facts, packed in self._prereleases.items():
            for text in packed.decode().split():
                if version := semver.parse(text):
                    yield Release(version, text, *facts)

    def _facts(self, manifest: dict[str, Any]) -> _Facts:
        engines = table(manifest, "engines")
        node, npm = (sys.intern(str(engines.get(engine) or "")) for engine in ("node", "npm"))
        requires = specs.declared(manifest) if self._follow else {}
        followed = tuple((key, requires[key]) for key in self._follow if key in requires)
        return bool(manifest.get("deprecated")), node, npm, followed

    def _is_old_enough(self, release: Release, policy: Policy) -> bool:
        if not policy.before or not isinstance(published := self._times.get(release.text), str):
            return True
        # Registries write ISO 8601 in UTC, which sorts as text.
        return published[:19] <= policy.before.astimezone(timezone.utc).isoformat()[:19]
