"""What a registry has of one package, and which version npm would choose."""

import sys
from collections.abc import Collection, Iterator
from datetime import datetime, timezone
from typing import Any, NamedTuple

from checkers.npm import semver
from checkers.npm.inventory import specs
from checkers.npm.registry.jsonstream import JsonStream
from checkers.npm.semver import Version
from checkers.toolkit.owned_files import table

_Ranges = tuple[tuple[str, str], ...]
_Facts = tuple[bool, str, str, _Ranges, _Ranges, tuple[str, ...]]  # the fields of a Release after its text


class Policy(NamedTuple):
    """The settings and surroundings that bear on npm's choice."""

    tag: str
    node: Version | None
    npm: Version | None
    before: datetime | None


class Release(NamedTuple):
    version: Version
    text: str
    deprecated: bool = False
    node: str = ""
    npm: str = ""
    requires: _Ranges = ()
    peers: _Ranges = ()
    programs: tuple[str, ...] = ()

    def unmet_engine(self, policy: Policy) -> str | None:
        for engine, version, wanted in (("node", policy.node, self.node), ("npm", policy.npm, self.npm)):
            if version and wanted and not semver.satisfies(version, wanted, prereleases=True):
                return f"{engine} {wanted}"
        return None


class Packument:
    """Some packages have thousands of versions: they are kept as lines of text, grouped by what they share.

    Of their dependencies, only those in `follow` are kept.
    """

    def __init__(self, follow: Collection[str] = (), *, dated: bool = False) -> None:
        self._follow, self._dated = follow, dated
        self._tags: dict[str, Any] = {}
        self._times: dict[str, Any] = {}
        self._versions: dict[tuple[bool, _Facts], bytearray] = {}
        self._picks: dict[tuple[str, Policy], Release | None] = {}

    def read(self, pieces: Iterator[bytes]) -> None:
        """Raises ValueError."""
        stream, top = JsonStream(pieces), {}
        self._versions = {}
        for key in stream.keys():  # noqa: SIM118
            if key != "versions":
                value = stream.value()
                if key == "dist-tags" or (key == "time" and self._dated):
                    top[key] = value
                continue
            for text in stream.keys():  # noqa: SIM118
                manifest = stream.value()
                if isinstance(manifest, dict) and (version := semver.parse(text)):
                    group = version.is_prerelease, self._facts(manifest)
                    self._versions.setdefault(group, bytearray(b"\n")).extend(f"{text}\n".encode())
        self._tags, self._times = table(top, "dist-tags"), table(top, "time")

    def __bool__(self) -> bool:
        return bool(self._versions)

    def releases(self, policy: Policy, *, prereleases: bool = False) -> Iterator[Release]:
        """Those that the policy lets npm install."""
        for (is_prerelease, facts), lines in self._versions.items():
            for text in lines.decode().split() if prereleases or not is_prerelease else ():
                if (version := semver.parse(text)) and self.is_old_enough(text, policy):
                    yield Release(version, text, *facts)

    def tagged(self, tag: str) -> Release | None:
        return self.release(str(self._tags.get(tag)))

    def release(self, text: str) -> Release | None:
        if version := semver.parse(text):
            for (_, facts), lines in self._versions.items():
                if f"\n{text}\n".encode() in lines:
                    return Release(version, text, *facts)
        return None

    def pick(self, wanted: str, policy: Policy) -> Release | None:
        """npm's choice for a version, a range or a tag."""
        if (wanted, policy) not in self._picks:
            self._picks[wanted, policy] = self._choose(wanted, policy)
        return self._picks[wanted, policy]

    def _choose(self, wanted: str, policy: Policy) -> Release | None:
        if not semver.is_range(wanted):
            release = self.tagged(wanted)
            if release and not self.is_old_enough(release.text, policy):
                return self.pick(f"<={release.text}", policy)
            return release
        default = self.tagged(policy.tag)
        if (
            default
            and (wanted == "*" or semver.satisfies(default.version, wanted))
            and self.is_old_enough(default.text, policy)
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

    def _facts(self, manifest: dict[str, Any]) -> _Facts:
        engines = table(manifest, "engines")
        node, npm = (sys.intern(str(engines.get(engine) or "")) for engine in ("node", "npm"))
        requires = specs.declared(manifest) if self._follow else {}
        followed = tuple((key, requires[key]) for key in self._follow if key in requires)
        peers = tuple(specs.peers(manifest).items()) if "peerDependencies" in manifest else ()
        programs = specs.programs(manifest) if "bin" in manifest else ()
        return bool(manifest.get("deprecated")), node, npm, followed, peers, programs

    def is_old_enough(self, text: str, policy: Policy) -> bool:
        if not policy.before or not isinstance(published := self._times.get(text), str):
            return True
        # Registries write ISO 8601 in UTC, which sorts as text.
        return published[:19] <= policy.before.astimezone(timezone.utc).isoformat()[:19]
