"""The files that an index offers of a package. Each page is fetched once for all environments."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urljoin

from packaging import tags
from packaging.utils import canonicalize_name
from packaging.version import Version

from checkers.python.access import Source
from checkers.python.inventory import Environment, accepts, parse_version
from checkers.toolkit.files import names_in
from checkers.toolkit.http import Http
from checkers.toolkit.owned_files import OwnedFiles, table
from checkers.toolkit.projects.logins import site_of
from checkers.toolkit.projects.model import Package, Release
from checkers.toolkit.projects.once import Once
from checkers.toolkit.projects.route import Route

_ACCEPT = "application/vnd.pypi.simple.v1+json, application/vnd.pypi.simple.v1+html; q=0.1, text/html; q=0.01"
_WHEEL = re.compile(r"([^-]+)-([^-]+)(?:-\d[^-]*)?-([^-]+-[^-]+-[^-]+)\.whl")
_SOURCE = re.compile(r"(.+?)-(\d[^-]*(?:-\d+)?)()\.(?:tar\.gz|tgz|tar\.bz2|tar\.xz|zip)")
_RETIRED = ("archived", "deprecated", "quarantined")


class _Link(NamedTuple):
    filename: str
    python: str = ""
    is_yanked: bool = False
    metadata: str = ""


class File(NamedTuple):
    version: Version
    python: str
    tags: str
    """Empty for a source archive."""
    metadata: str
    """The address of the file whose metadata the index serves apart, if it does."""


class Listing(NamedTuple):
    files: set[File]
    """Without what is yanked or a pre-release."""
    retired: str | None


class Indexes:
    """Safe to use from several threads. Its methods raise CheckError."""

    def __init__(self, http: Http, oldest: dict[str, Version]) -> None:
        """Files up to the `oldest` version that any environment has are not kept."""
        self._http, self._oldest = http, oldest
        self._listings: Once[tuple[Source, str], Listing | None] = Once()
        self._pages: Once[Source, list[_Link]] = Once()

    def listing(self, index: Source, name: str) -> Listing | None:
        """None if the index does not have the package."""
        return self._listings.get((index, name), lambda: self._listing(name, *self._page(index, f"{name}/")))

    def linked(self, source: Source, name: str) -> Listing | None:
        """The same for a place of `find-links`, which has all packages side by side."""
        return self._listing(name, self._pages.get(source, partial(self._links, source)), None)

    def metadata(self, index: Route, name: str, file: File) -> str | None:
        """It is often on another host, which gets no login."""
        try:
            url = urljoin(f"{index.url}{name}/", file.metadata.partition("#")[0]) + ".metadata"
        except ValueError:
            return None
        route = replace(index, url=url)
        if site_of(url) != site_of(index.url):
            route = replace(route, authorization=None, cert=None)
        response = route.ask(self._http, accept="*/*")
        return response.body.decode(errors="replace") if response else None

    def _links(self, source: Source) -> list[_Link]:
        return self._page(source, "")[0]

    def _page(self, source: Source, path: str) -> tuple[list[_Link], str | None]:
        if isinstance(source, Path):
            file = OwnedFiles("/", 0).read(source / path / "index.html")
            return _Page(file.text).links if file else list(map(_Link, names_in(source / path))), None
        if not (response := source.ask(self._http, path, accept=_ACCEPT)):
            return [], None
        if "json" not in response.headers.get("Content-Type", ""):
            page = _Page(response.body.decode(errors="replace"))
            return page.links, page.status
        return _from_json(source, response.json())

    def _listing(self, name: str, links: Iterable[_Link], status: str | None) -> Listing | None:
        files, is_known = set(), status in _RETIRED
        version_of, name_of = cache(parse_version), cache(canonicalize_name)
        for link in links:
            match = _WHEEL.fullmatch(link.filename)
            if not match or name_of(match[1]) != name:
                match = _source_archive(name, link.filename)
            if match and (version := version_of(match[2])):
                is_known = True
                if version > self._oldest[name] and not link.is_yanked and not version.is_prerelease:
                    files.add(File(version, link.python, match[3], link.metadata))
        return Listing(files, status if status in _RETIRED else None) if is_known else None


def releases(environment: Environment, package: Package, files: Iterable[File]) -> list[Release]:
    """What has a file that the environment's machine could install, if not with its Python."""
    supported, python = _supported(environment.library, environment.python), environment.python
    needs: dict[Version, str | None] = {}
    for file in sorted(file for file in files if file.version > package.version):
        if not accepts(file.python, python):
            needs.setdefault(file.version, f"python {file.python}")
        elif not file.tags or not supported.isdisjoint(_tags(file.tags)):
            needs[file.version] = None
    # Until its own metadata is read, a release is taken to require what the installed one does.
    return [Release(version, str(version), package.requires, why) for version, why in needs.items()]


_tags = cache(tags.parse_tag)


@cache
def _supported(library: str, python: Version) -> frozenset[tags.Tag]:
    version, digits = python.release[:2], f"{python.major}{python.minor}"
    platforms = list(tags.platform_tags())
    if library.startswith("pypy"):
        own = tags.generic_tags(f"pp{digits}", [f"pypy{digits}_pp73"], platforms)
        return frozenset((*own, *tags.compatible_tags(version, "pp3", platforms)))
    abi = f"cp{digits}{'t' if library.endswith('t') else 'm' if version < (3, 8) else ''}"
    own = tags.cpython_tags(version, [abi], platforms)
    return frozenset((*own, *tags.compatible_tags(version, f"cp{digits}", platforms)))


def _source_archive(name: str, filename: str) -> re.Match[str] | None:
    """Its name may have dashes too, so only that tells where the version starts."""
    match = _SOURCE.fullmatch("x" + filename[len(name) :])
    return match if match and match[1] == "x" and canonicalize_name(filename[: len(name)]) == name else None


def _from_json(route: Route, data: object) -> tuple[list[_Link], str | None]:
    if not (isinstance(data, dict) and isinstance(rows := data.get("files"), list)):
        raise route.malformed()
    links = [
        _Link(
            str(row.get("filename")),
            str(row.get("requires-python") or ""),
            bool(row.get("yanked")),
            str(row.get("url")) if row.get("core-metadata") else "",
        )
        for row in rows
        if isinstance(row, dict)
    ]
    return links, table(data, "project-status").get("status")


class _Page(HTMLParser):
    def __init__(self, text: str) -> None:
        super().__init__()
        self.links: list[_Link] = []
        self.status: str | None = None
        self.feed(text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        fields = dict(attrs)
        if tag == "a" and (address := fields.get("href")):
            filename = unquote(os.path.basename(re.split("[#?]", address)[0]))
            python = fields.get("data-requires-python") or ""
            metadata = address if "data-core-metadata" in fields else ""
            self.links.append(_Link(filename, python, "data-yanked" in fields, metadata))
        elif tag == "meta" and fields.get("name") == "pypi:project-status":
            self.status = fields.get("content")
