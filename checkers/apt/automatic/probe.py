"""Chooses packages by the rules of unattended-upgrades. Reads a JSON request and prints JSON.

This is a script for the host's own Python, which may be as old as 3.7 and has none of our packages.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import sys
from typing import Any

_NEVER = -32768
_ARCHIVE_FIELDS = ("origin", "label", "archive", "codename", "site", "component")
_LARGEST_DOWNLOAD = 30_000_000  # bytes


def matches(expressions: list[str], name: str) -> bool:
    return any(re.match(expression, name) for expression in expressions)


class Choice:
    def __init__(self, apt_pkg: Any, request: dict[str, Any]) -> None:
        self._apt_pkg, self._request = apt_pkg, request
        self.cache = apt_pkg.Cache(None)
        self.state = apt_pkg.DepCache(self.cache)
        self.sources = apt_pkg.SourceList()
        self.sources.read_main_list()
        self._allowed = {
            file.id
            for file in self.cache.file_list
            if file.not_source
            or [getattr(file, field) or "" for field in _ARCHIVE_FIELDS] in request["allowed"]
        }
        indexes = {file.id: self.sources.find_index(file) for file in self.cache.file_list}
        self._trusted = {id for id, index in indexes.items() if index and index.is_trusted}
        self._packages = [package for package in self.cache.packages if package.has_versions]
        self._barred: set[str] = set()
        # What apt itself would leave as it is, by a pin, is not looked at.
        upgradable = [p for p in self._packages if p.current_ver and self.state.is_upgradable(p)]
        self._wanted = sorted(filter(self._may_change, upgradable), key=lambda p: p.get_fullname(True))
        self._seen = {package.id: package for package in upgradable}
        self._pin()
        # While this lives, apt does not look for unused packages after every mark.
        self._group = apt_pkg.ActionGroup(self.state)

    def make(self, barred: set[str]) -> tuple[dict[str, Any], list[str]]:
        """The version of each package that it installs, and the names that dependencies keep it from."""
        self._barred = barred
        self.state.init()
        taken, stuck = [], []
        for package in self._wanted:
            if not self.state.is_upgradable(package) or not self._may_change(package):
                continue
            if self._mark(package):
                taken.append(package)
                continue
            stuck.append(package)
            self.state.init()
            for earlier in taken:
                self._mark(earlier)
        chosen = {p.get_fullname(True): self.state.get_candidate_ver(p) for p in self._changes()}
        return chosen, [name for name in (p.get_fullname(True) for p in stuck) if name not in chosen]

    def _pin(self) -> None:
        request, policy = self._request, self.state.policy
        for file in self.cache.file_list:
            if file.id not in self._allowed:
                policy.set_priority(file, _NEVER)
            elif request["strict"]:
                policy.set_priority(file, -1)
        for key, priority in ("blacklist", _NEVER), ("whitelist", 900):
            for package in self._packages if request[key] else ():
                if matches(request[key], package.name):
                    policy.create_pin("Version", package.name, "*", priority)

    def _may_change(self, package: Any) -> bool:
        request, name = self._request, package.get_fullname(True)
        held = package.selected_state == self._apt_pkg.SELSTATE_HOLD
        if held or name in self._barred or matches(request["blacklist"], name):
            return False
        return not (request["strict"] and request["whitelist"]) or matches(request["whitelist"], name)

    def _mark(self, package: Any) -> bool:
        """Whether it upgrades, with nothing removed and nothing that the settings rule out."""
        state = self.state
        if state.marked_upgrade(package):
            return True
        try:
            state.mark_install(package, True, not state.is_auto_installed(package))
            if state.broken_count:
                resolver = self._apt_pkg.ProblemResolver(state)
                resolver.clear(package)
                resolver.protect(package)
                resolver.resolve(True)
        except self._apt_pkg.Error:
            return False
        if state.broken_count or state.del_count or not state.marked_upgrade(package):
            return False
        return all(map(self._is_acceptable, self._changes()))

    def _changes(self) -> list[Any]:
        """Going through all packages is slow, so that is done only when one is missing from those seen."""
        changes = [package for package in self._seen.values() if not self.state.marked_keep(package)]
        if len(changes) < self.state.inst_count:
            changes = [package for package in self._packages if not self.state.marked_keep(package)]
            self._seen.update((package.id, package) for package in changes)
        return changes

    def _is_acceptable(self, package: Any) -> bool:
        files = {file.id for file, _ in self.state.get_candidate_ver(package).file_list}
        return bool(files & self._trusted and files & self._allowed) and self._may_change(package)


class Conffiles:
    """dpkg asks about a configuration file that both the admin and the new package have changed."""

    def __init__(self, apt_pkg: Any, choice: Choice, request: dict[str, Any]) -> None:
        self._apt_pkg, self._choice, self._request = apt_pkg, choice, request
        self._records = apt_pkg.PackageRecords(choice.cache)
        self._shipped: dict[str, dict[str, str]] = {}
        """For each installed package, the checksum that each of its files came with."""
        for stanza in apt_pkg.TagFile(apt_pkg.config.find_file("Dir::State::status")):
            rows = map(str.split, stanza.get("Conffiles", "").splitlines())
            self._shipped.setdefault(stanza["Package"], {}).update(
                {row[0]: row[1] for row in rows if len(row) == 2 and row[1] != "newconffile"}
            )
        self._downloaded: set[str] = set()

    def asked_about(self, version: Any) -> str | None:
        """The first such file. Raises OSError where that cannot be told."""
        shipped = self._shipped.get(version.parent_pkg.name, {})
        edited = any(self._on_disk(path) != checksum for path, checksum in shipped.items())
        deb = self._deb(version, download=edited)
        for path, new in self._conffiles_in(deb) if deb else ():
            present, old = self._on_disk(path), shipped.get(path)
            if old not in (present, new) if old else present not in ("", new):
                return path
        return None

    def forget_other_downloads(self) -> None:
        folder = self._request["downloads"]
        for name in set(os.listdir(folder)) - self._downloaded if folder and os.path.isdir(folder) else ():
            os.remove(os.path.join(folder, name))

    def _on_disk(self, path: str) -> str:
        try:
            with open(os.path.join(self._request["root"], path.lstrip("/")), "rb") as file:
                return _md5(file.read())
        except (FileNotFoundError, IsADirectoryError):
            return ""

    def _deb(self, version: Any, download: bool) -> str | None:
        """The file that the host has fetched already, or else our own copy."""
        name = f"{version.parent_pkg.name}_{version.ver_str.replace(':', '%3a')}_{version.arch}.deb"
        fetched = os.path.join(self._request["archives"], name)
        if _has_size(fetched, version.size):
            return fetched
        if not download:
            return None
        folder = self._request["downloads"]
        if not folder or version.size > _LARGEST_DOWNLOAD:
            raise OSError("not downloaded")
        os.makedirs(folder, exist_ok=True)
        self._downloaded.add(name)
        own = os.path.join(folder, name)
        for place in version.file_list:
            index = self._choice.sources.find_index(place[0])
            if index and not _has_size(own, version.size) and self._records.lookup(place):
                fetcher, uri = self._apt_pkg.Acquire(), index.archive_uri(self._records.filename)
                item = self._apt_pkg.AcquireFile(
                    fetcher, uri, self._records.hashes, version.size, destfile=own
                )
                fetcher.run()
                if item.status != item.STAT_DONE and os.path.lexists(own):
                    os.remove(own)
        if not _has_size(own, version.size):
            raise OSError("not downloaded")
        return own

    def _conffiles_in(self, path: str) -> list[tuple[str, str]]:
        import apt_inst

        deb = apt_inst.DebFile(path)
        try:
            lines = os.fsdecode(deb.control.extractdata("conffiles")).splitlines()
        except LookupError:
            return []
        names, found = {line.strip() for line in lines}, []

        def note(member: Any, content: bytes) -> None:
            if "/" + member.name in names:
                found.append(("/" + member.name, _md5(content)))

        deb.data.go(note)
        return found


def _has_size(path: str, size: int) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) == size


def _md5(content: bytes) -> str:
    """As dpkg records it. A host in FIPS mode refuses MD5 unless it is told that nothing rests on it."""
    options: dict[str, Any] = {"usedforsecurity": False} if sys.version_info >= (3, 9) else {}
    return hashlib.md5(content, **options).hexdigest()


def foresee(apt_pkg: Any, request: dict[str, Any]) -> dict[str, Any]:
    choice = Choice(apt_pkg, request)
    if choice.state.broken_count:
        return {"broken": True}
    chosen, stuck = choice.make(set())
    asking, unknown = {}, set()
    if request["dpkg_asks"]:
        conffiles = Conffiles(apt_pkg, choice, request)
        for name, version in chosen.items():
            try:
                asking[name] = conffiles.asked_about(version)
            except (OSError, apt_pkg.Error):
                unknown.add(name)
        conffiles.forget_other_downloads()
    asking = {name: path for name, path in asking.items() if path}
    if asking:
        chosen, _ = choice.make(set(asking))
    certain = choice.make({*asking, *unknown})[0] if unknown else chosen
    return {
        "broken": False,
        "versions": {name: version.ver_str for name, version in chosen.items()},
        "unsure": sorted(chosen.keys() - certain.keys()),
        "asking": asking,
        "stuck": stuck,
    }


def main() -> None:
    import apt_pkg

    request = json.load(sys.stdin)
    try:
        apt_pkg.init_config()
        for key, value in request["options"].items():
            apt_pkg.config.set(key, value)
        apt_pkg.init_system()
        print(json.dumps(foresee(apt_pkg, request)))
    except (apt_pkg.Error, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
