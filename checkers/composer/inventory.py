"""What Composer has installed in a project, from its own record. Runs nothing."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from checkers import CheckError
from checkers.composer.config import listed_repositories
from checkers.toolkit import composer_versions as versions
from checkers.toolkit.composer_versions import STABILITIES, STABLE, Version
from checkers.toolkit.owned_files import OwnedFiles, table, unreadable
from checkers.toolkit.projects.model import Package, Project

_MAX_RECORD = 16 * 1024 * 1024
_RECORD = "composer/installed.json"
_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]*/[a-z0-9][a-z0-9_.-]*")
_WORDPRESS = re.compile(r"wordpress-(core|plugin|theme)")
_WORDPRESS_CORE = re.compile(r"(roots|johnpbloch)/wordpress(-full)?")
_DRUPAL = re.compile(r"https?://packages\.drupal\.org/8(/.*)?")
_FLAG = re.compile(r"(?:@|\d[._-]?)(dev|alpha|beta|rc)", re.I)


@dataclass(eq=False)
class ComposerProject(Project):
    files: OwnedFiles
    manifest: dict[str, Any]
    has_dev: bool

    def least_stability(self, package: Package) -> int:
        """Of the releases that may be offered."""
        installed = min(package.version.stage, STABLE)
        if self.manifest.get("prefer-stable"):
            return int(installed)
        named = [
            str(self.manifest.get("minimum-stability")),
            *_FLAG.findall(" ".join(package.wanted.values())),
        ]
        return int(min(installed, *(STABILITIES.get(word.lower(), STABLE) for word in named)))


def record_in(folder: str) -> str | None:
    """The way from a project to the record of what is installed, if it has one."""
    vendor = "vendor"
    with suppress(CheckError):  # reading the project will say so
        vendor = _vendor(OwnedFiles.of(folder).read_json(f"{folder}/composer.json") or {})
    record = os.path.normpath(f"{vendor}/{_RECORD}")
    return record if os.path.lexists(os.path.join(folder, record)) else None


def read_project(folder: Path) -> ComposerProject:
    """Raises CheckError."""
    files = _owned_files(folder)
    manifest = files.read_json(folder / "composer.json") or {}
    required = {**links(manifest, "require-dev"), **links(manifest, "require")}
    record = _record(files, folder / _vendor(manifest) / _RECORD)
    if record is None and any(map(_NAME.fullmatch, links(manifest, "require"))):
        raise CheckError(
            f"Nothing is installed in {folder}. Install it, or take it out of [composer] projects."
        )
    origins = _Origins(listed_repositories(manifest))
    packages = {}
    for row in (record or {}).get("packages", ()):
        package = _package(row, origins)
        package.is_direct = package.name in required
        if wanted := required.get(package.name) or _of_flex(manifest, package):
            package.wanted["held by composer.json"] = wanted
        packages[package.name] = package
    has_dev = bool((record or {}).get("dev", links(manifest, "require-dev").keys() <= packages.keys()))
    return ComposerProject(
        folder, files.uid, "composer", packages, versions.accepts, _series, files, manifest, has_dev
    )


def links(data: dict[str, Any], key: str) -> dict[str, str]:
    """The constraints in one section of a package's or a project's description."""
    own = str(data.get("version"))
    return {
        name.lower(): own if text == "self.version" else text
        for name, text in table(data, key).items()
        if isinstance(text, str)
    }


def is_drupals(url: object) -> bool:
    """Whether it is of Drupal's own repository, whose modules are public and in Packagist's feed."""
    return bool(_DRUPAL.fullmatch(str(url)))


def _owned_files(folder: Path) -> OwnedFiles:
    """A web root is often root's, while the project in it, whose scripts an update runs, is not."""
    files = OwnedFiles.of(folder)
    for name in "composer.json", "vendor":
        with suppress(OSError):
            files = files._replace(uid=files.uid or (folder / name).lstat().st_uid)
    return files


def _vendor(manifest: dict[str, Any]) -> str:
    named = table(manifest, "config").get("vendor-dir")
    return named if isinstance(named, str) and named and named.isprintable() else "vendor"


def _record(files: OwnedFiles, path: Path) -> dict[str, Any] | None:
    if not (file := files.read(path, limit=_MAX_RECORD)):
        return None
    try:
        data = json.loads(file.text)
        record = data if isinstance(data, dict) else {"packages": data}  # Composer 1 wrote a bare list
        rows = record.get("packages")
        if isinstance(rows, list) and all(isinstance(row, dict) and "name" in row for row in rows):
            return record
    except (ValueError, RecursionError):
        pass
    raise unreadable(path, ValueError("it is no list of packages"))


class _Origins:
    """Where packages came from, as far as a project's own list of repositories tells."""

    def __init__(self, repositories: dict[str, Any]) -> None:
        listed = [each for each in repositories.values() if isinstance(each, dict)]
        self._clones = {_clone(each.get("url")) for each in listed if each.get("type") != "composer"} - {""}
        inline = (each.get("package") for each in listed if each.get("type") == "package")
        rows = (row for one in inline for row in (one if isinstance(one, list) else [one]))
        self._inline = {str(row.get("name")).lower() for row in rows if isinstance(row, dict)}
        hosts = [_host(each.get("url")) for each in listed if each.get("type") == "composer"]
        # Where Packagist is replaced, the last repository is taken for its mirror.
        mirror = _host(table(repositories, "packagist.org").get("url", hosts[-1] if hosts else ""))
        self._private = set(hosts) - {"packagist.org", mirror if "packagist.org" in repositories else ""}
        self._has_packagist = "packagist.org" not in repositories

    def unchecked(self, name: str, row: dict[str, Any]) -> str | None:
        dist = table(row, "dist")
        if name in self._inline:
            return "defined in composer.json"
        if dist.get("type") == "path" or "://" not in str(dist.get("url", "://")):
            return "from a path"
        is_listed = "notification-url" in row
        return (
            "from git" if not is_listed and _clone(table(row, "source").get("url")) in self._clones else None
        )

    def is_private(self, row: dict[str, Any]) -> bool:
        """Packagist gives each of its packages an address to tell of downloads. Others may."""
        if told := row.get("notification-url"):
            return _host(told) in self._private and not is_drupals(told)
        return self._has_packagist and bool(self._private or self._clones)


def _package(row: dict[str, Any], origins: _Origins) -> Package:
    name, text = str(row["name"]).lower(), str(row.get("version", ""))
    package = Package(name, text, versions.parse(text), links(row, "require"))
    if not package.version or text.endswith("dev"):
        package.version, package.unchecked = None, "a branch" if "dev" in text else "no valid version"
    elif not _NAME.fullmatch(name):
        package.unchecked = "no valid name"
    package.unchecked = origins.unchecked(name, row) or package.unchecked
    package.is_foreign = bool(package.unchecked) or origins.is_private(row)
    if _WORDPRESS.fullmatch(str(row.get("type"))) or _WORDPRESS_CORE.fullmatch(name):
        package.unchecked = "left to the wordpress checker"
    return package


def _of_flex(manifest: dict[str, Any], package: Package) -> str | None:
    """Symfony Flex keeps all of the framework's parts within one range."""
    wanted = table(table(manifest, "extra"), "symfony").get("require")
    if isinstance(wanted, str) and package.name.startswith("symfony/") and package.version:
        return wanted if versions.accepts(wanted, package.version) else None
    return None


def _series(version: Version) -> str:
    return "^" + ".".join(map(str, version.numbers[:3]))


def _clone(url: object) -> str:
    """The same text for a git repository's SSH and HTTPS addresses."""
    bare = re.sub(r"^(\w+://)?([^/@]*@)?", "", url.lower()) if isinstance(url, str) else ""
    return bare.replace(":", "/").rstrip("/").removesuffix(".git")


def _host(url: object) -> str:
    return re.sub(r"^\w+://([^/@]*@)?|/.*", "", str(url).lower())
