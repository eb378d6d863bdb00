"""Asks python-apt for the versions above the installed ones. Reads a JSON request and prints JSON.

This is a script for the host's own Python, which may be as old as 3.7 and has none of our packages.
"""

from __future__ import annotations

import json
import os
import sys
from typing import Any

NO_PYTHON_APT = 69
_ARCHIVE_FIELDS = ("origin", "label", "archive", "codename", "site", "component")


def narrow(apt_pkg: Any, lists: list[str], folder: str, names: list[str]) -> None:
    """Copy the lists into `folder` with only the packages of these names.

    apt spends most of its time on the sixty thousand packages that are not installed, and none of
    them bears on an installed one's candidate. A copy is made again only when its list or the names change.
    """
    os.makedirs(folder, exist_ok=True)
    record = os.path.join(folder, "made-from.json")
    try:
        with open(record) as file:
            before = json.load(file)
    except (OSError, ValueError):
        before = {"names": None}
    sources = {_plain_name(path): _identity(path) for path in lists if os.path.exists(path)}
    made = before["sources"] if before["names"] == names else {}
    present = set(os.listdir(folder))
    kept = {name for name in sources if name in present and made.get(name) == sources[name]}
    for name in present - kept:
        os.remove(os.path.join(folder, name))
    wanted = {name.encode() for name in names}
    for name in sources.keys() - kept:
        with open(os.path.join(folder, name), "wb") as copy:
            copy.write(_content(apt_pkg, sources[name][0], wanted))
            copy.flush()
            os.fsync(copy.fileno())
    with open(record, "w") as file:
        json.dump({"names": names, "sources": sources}, file)


def _plain_name(path: str) -> str:
    name, extension = os.path.splitext(os.path.basename(path))
    return name if name.endswith("_Packages") else name + extension


def _identity(path: str) -> list[Any]:
    info = os.stat(path)
    return [path, info.st_mtime_ns, info.st_ctime_ns, info.st_size, info.st_ino]


def _content(apt_pkg: Any, path: str, wanted: set[bytes]) -> bytes:
    if not _plain_name(path).endswith("_Packages"):
        with open(path, "rb") as file:
            return file.read()
    stanzas = (stanza for stanza in apt_pkg.TagFile(path, bytes=True) if stanza["Package"] in wanted)
    return b"".join(b"".join(map(stanza.find_raw, stanza.keys())).rstrip() + b"\n\n" for stanza in stanzas)


def describe(apt_pkg: Any) -> dict[str, Any]:
    """The fields of `versions.Versions`."""
    cache = apt_pkg.Cache(None)
    state = apt_pkg.DepCache(cache)
    archives = {
        file.id: [getattr(file, field) or "" for field in _ARCHIVE_FIELDS]
        for file in cache.file_list
        if not file.not_source
    }
    records = apt_pkg.PackageRecords(cache)
    packages, movable, sources = [], [], {}
    for package in cache.packages:
        if package.current_ver is None:
            continue
        installed = package.current_ver.ver_str
        candidate = (state.get_candidate_ver(package) or package.current_ver).ver_str
        name, offers = package.get_fullname(True), []
        for version in package.version_list:
            above = apt_pkg.version_compare(version.ver_str, installed)
            if above >= 0:
                files = version.file_list
                offers.append([version.ver_str, [file.id for file, _ in files if file.id in archives]])
            if above > 0 and records.lookup(files[0]) and records.source_ver:
                sources[name + "=" + version.ver_str] = records.source_ver
        packages.append([name, installed, candidate, offers])
        held = package.selected_state == apt_pkg.SELSTATE_HOLD
        if not held and apt_pkg.version_compare(candidate, installed) > 0:
            movable.append(package)
    simple = _all_upgrade(apt_pkg, state, movable)
    return {"archives": archives, "packages": packages, "simple": simple, "source_versions": sources}


def _all_upgrade(apt_pkg: Any, state: Any, packages: list[Any]) -> bool:
    """Whether they all upgrade with nothing added or removed, which the narrowed lists can tell."""
    try:
        return not state.broken_count and state.upgrade(False) and all(map(state.marked_upgrade, packages))
    except apt_pkg.Error:
        return False


def main() -> None:
    try:
        import apt_pkg
    except ImportError:
        sys.exit(NO_PYTHON_APT)
    request = json.load(sys.stdin)
    try:
        apt_pkg.init_config()
        for key, value in request["options"].items():
            apt_pkg.config.set(key, value)
        apt_pkg.init_system()
        narrow(apt_pkg, request["lists"], request["options"]["Dir::State::lists"], request["names"])
        print(json.dumps(describe(apt_pkg)))
    except (apt_pkg.Error, OSError, KeyError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
