"""Which archives are this system's own, and whether the sources lack one that it needs."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from checkers.apt.inventory.dpkg import Installed
from checkers.apt.native.commands import apt_command
from checkers.apt.native.versions import Versions
from checkers.apt.sources.archives import Archive

_CODENAMES = ("VERSION_CODENAME", "UBUNTU_CODENAME", "DEBIAN_CODENAME")


class System:
    def __init__(self, os_release: Mapping[str, str], versions: Versions, patterns: Sequence[str]) -> None:
        self._os_release, self._versions, self._patterns = os_release, versions, patterns
        self._name = os_release.get("PRETTY_NAME") or "this system"
        self._declared = {os_release[key].lower() for key in _CODENAMES if os_release.get(key)}
        self._releases = self._declared
        # A derivative need not name the release that it is built on, and testing names that of the future.
        self._is_release = bool(
            self._declared and os_release.get("ID") in ("debian", "ubuntu") and "VERSION_ID" in os_release
        )
        if not self._is_release and not any(a.is_official and self._is_own(a) for a in versions.archives):
            self._releases = self._declared | self._most_used_release()
        self.security_archives = self._own_security(versions.archives)

    def missing_source(self, installed: Mapping[str, Installed], empty: Iterable[Archive]) -> str | None:
        """The error where no source offers the system, or its security fixes. `empty` is read only then."""
        then = f"to /etc/apt/sources.list.d, and run `{apt_command('update')}`."
        if not self._is_offered(installed):
            return (
                f"No source offers the packages of {self._name} itself, so its updates cannot be seen. "
                f"Add its archive or a mirror of it {then}"
            )
        release = self._release_with_security()
        if release and not self.security_archives and not self._own_security(empty):
            return (
                f"No source is the security archive of {self._name}, so its fixes cannot be seen. "
                f"Add {release}-security {then} If a mirror has it under another name, "
                "put that name into [apt] security_archives."
            )
        return None

    def next_release(self) -> str | None:
        """The other release that an upgrade would turn this system into."""
        for package in self._versions.packages:
            if package.name == "base-files" and package.pending:
                archives = package.offers[package.candidate]
                if archives and all(map(self._is_foreign, archives)):
                    return archives[0].title
        return None

    def distribution_archives(self, installed: Mapping[str, Installed]) -> set[Archive]:
        """Those with the builds that the distribution's feed describes for this release."""
        archives = self._versions.archives
        found = {a for a in archives if (a.is_official or a.needs_pro) and self._is_own(a)}
        if found.isdisjoint(self.security_archives):
            found |= self.security_archives
        if not any(archive.is_base for archive in found):  # then a mirror has it, under its own name
            core = self._core(installed)
            offered = Counter(
                publisher
                for package in self._versions.packages
                if package.name in core
                for publisher in {a.publisher for holding in package.offers.values() for a in holding}
            )
            found |= {a for a in archives if offered[a.publisher] * 2 > len(core) and not self._is_foreign(a)}
        return {archive for archive in found if "backports" not in archive.suite + archive.codename}

    def is_stable_update(self, version: str) -> bool:
        """Whether Debian numbered it as an update to this release."""
        return f"deb{self._os_release.get('VERSION_ID')}u" in version

    def _core(self, installed: Mapping[str, Installed]) -> set[str]:
        essential = {name for name, package in installed.items() if package.essential}
        return essential or (set(installed) if self._os_release else set())

    def _is_own(self, archive: Archive) -> bool:
        return archive.release in self._releases

    def _is_foreign(self, archive: Archive) -> bool:
        return self._is_release and archive.is_official and not (self._is_own(archive) or archive.is_rolling)

    def _most_used_release(self) -> set[str]:
        uses = Counter(a for p in self._versions.packages for a in p.offers.get(p.candidate, ()))
        archives = sorted(a for a in self._versions.archives if not a.is_security(self._patterns))
        most = max(archives, key=lambda a: (uses[a], a.is_base, not a.is_rolling), default=None)
        return {most.release} if most and most.is_official else set()

    def _own_security(self, archives: Iterable[Archive]) -> set[Archive]:
        # Ubuntu Pro's archives add to the ordinary one, and do not replace it.
        security = {a for a in archives if a.is_security(self._patterns) and not a.needs_pro}
        named = {archive for archive in security if archive.matches(self._patterns)}
        if own := set(filter(self._is_own, security)):
            return own | named
        # A mirror may call its suites anything, unless it is seen to use the distribution's codenames.
        by_codename = {a.publisher for a in self._versions.archives if self._is_own(a)}
        return named | {
            a for a in security if not (self._releases and (a.is_official or a.publisher in by_codename))
        }

    def _is_offered(self, installed: Mapping[str, Installed]) -> bool:
        if any(archive.is_base and self._is_own(archive) for archive in self._versions.archives):
            return True
        # Most of them, since a vendor may well rebuild a few.
        core = self._core(installed)
        offered = sum(
            any(not self._is_foreign(archive) for holding in package.offers.values() for archive in holding)
            for package in self._versions.packages
            if package.name in core
        )
        return not core or offered * 2 > len(core)

    def _release_with_security(self) -> str | None:
        """This system's release, where its publisher is known to have a security archive."""
        archives = self._versions.archives
        marking = {a.publisher for a in archives if a.is_security(())}
        for archive in archives:
            known = archive.publisher in marking or (archive.is_base and archive.release in self._declared)
            if known and self._is_own(archive) and not archive.is_rolling:
                return archive.release
        return None
