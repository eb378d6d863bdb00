"""What a Composer repository says of packages. Each file is fetched once for all projects."""

import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlencode, urljoin

from checkers import CheckError
from checkers.composer.access import Access
from checkers.composer.inventory import links
from checkers.toolkit import composer_versions as versions
from checkers.toolkit.http import Http, host_of
from checkers.toolkit.owned_files import table
from checkers.toolkit.projects.grading import severity
from checkers.toolkit.projects.logins import is_address
from checkers.toolkit.projects.model import Advisory, Release
from checkers.toolkit.projects.once import Once
from checkers.toolkit.projects.route import Route

_KEPT = ("version", "require", "abandoned")
_PUBLIC_ID = re.compile(r"GHSA(-[0-9a-z]{4}){3}|CVE-\d{4}-\d+")
_MOST_INCLUDES = 50
_NAMES_AT_ONCE = 500  # PHP takes 1,000 fields of a form


class Listing(NamedTuple):
    releases: list[Release]
    """Oldest first."""
    retired: str | None
    advisories: list[Advisory] | None


class _Root(NamedTuple):
    metadata_url: str | None
    available: set[str]
    inline: dict[str, Any]
    advisories_url: str | None


class Repositories:
    """Safe to use from several threads. Its methods raise CheckError."""

    def __init__(self, http: Http, oldest: dict[str, versions.Version]) -> None:
        """Releases before the `oldest` that any project has are not kept."""
        self._http, self._oldest = http, oldest
        self._roots: Once[Route, _Root] = Once()
        self._listings: Once[Route, Listing | None] = Once()

    def listing(self, access: Access, name: str) -> Listing | None:
        """None if the repository does not have the package."""
        row = access.row
        if not _matches(name, row.get("only", ["*"])) or _matches(name, row.get("exclude")):
            return None
        root = self._root(access)
        if name in root.inline:
            return self._listing(name, root.inline[name], {})
        if not root.metadata_url or name not in root.available:
            return None
        route = access.route(root.metadata_url.replace("%package%", name))
        return self._listings.get(route, partial(self._fetch_listing, route, name))

    def advisories_route(self, access: Access) -> Route | None:
        url = self._root(access).advisories_url
        return access.route(url) if url else None

    def advisories(self, route: Route, names: Sequence[str]) -> dict[str, list[Advisory]]:
        """A name that is left out is one of which the repository knows nothing."""
        found = {}
        for start in range(0, len(names), _NAMES_AT_ONCE):
            form = urlencode([("packages[]", name) for name in names[start : start + _NAMES_AT_ONCE]])
            answer = (self._json(route, data=form.encode()) or {}).get("advisories")
            if not isinstance(answer, dict) and answer != []:  # PHP writes an empty table as a list
                raise route.malformed()
            for name, rows in dict(answer).items():
                if (advisories := _advisories(rows)) is None:
                    raise route.malformed()
                found[name] = advisories
        return found

    def _root(self, access: Access) -> _Root:
        route = access.route(
            access.url if ".json" in access.url else f"{access.url.rstrip('/')}/packages.json"
        )
        return self._roots.get(route, partial(self._fetch_root, access, route))

    def _fetch_root(self, access: Access, route: Route) -> _Root:
        def address(value: object) -> str | None:
            try:
                url = urljoin(route.url, value) if value and isinstance(value, str) else None
            except ValueError:
                raise route.malformed() from None
            if url and not is_address(url):
                raise route.malformed()
            return url

        data = self._json(route) or {}
        lazy = address(data.get("metadata-url") or data.get("providers-lazy-url"))
        if not lazy and "providers-url" in data:
            raise CheckError(
                f"{host_of(route.url)} serves only Composer 1's provider files. Upgrade that server."
            )
        if not lazy and data.keys().isdisjoint({"packages", "includes"}):
            raise route.malformed()
        inline = dict(table(data, "packages"))
        for path in [] if lazy else list(table(data, "includes"))[:_MOST_INCLUDES]:
            if (included := self._json(access.route(address(path) or route.url))) is None:
                raise route.malformed()
            inline |= table(included, "packages")
        lists = (data.get(key) for key in ("available-packages", "available-package-patterns"))
        available = [name for names in lists if isinstance(names, list) for name in names]
        api = address(table(data, "security-advisories").get("api-url"))
        inline = {name.lower(): rows for name, rows in inline.items() if name.lower() in self._oldest}
        return _Root(lazy, {name for name in self._oldest if _matches(name, available or ["*"])}, inline, api)

    def _fetch_listing(self, route: Route, name: str) -> Listing | None:
        if (data := self._json(route)) is None:
            return None
        if "packages" not in data:
            raise route.malformed()
        return self._listing(name, table(data, "packages").get(name), data)

    def _listing(self, name: str, rows: object, data: dict[str, Any]) -> Listing | None:
        rows = list(rows.values()) if isinstance(rows, dict) else rows
        if not rows or not isinstance(rows, list):
            return None
        described = (row for row in rows if isinstance(row, dict))
        releases, abandoned = [], {}
        for row in _expanded(described) if data.get("minified") else described:
            version = versions.parse(text := row.get("version"))
            if version and version >= self._oldest[name] and not str(text).endswith("dev"):
                releases.append(Release(version, str(text), links(row, "require")))
                abandoned[version] = row.get("abandoned")
        successor = abandoned[max(abandoned)] if abandoned else None
        retired = f"abandoned for {successor}" if isinstance(successor, str) else "abandoned"
        releases.sort(key=lambda release: release.version)
        return Listing(releases, retired if successor else None, _advisories(data.get("security-advisories")))

    def _json(self, route: Route, **options: Any) -> dict[str, Any] | None:
        if not (response := route.ask(self._http, **options)):
            return None
        if not isinstance(data := response.json(), dict):
            raise route.malformed()
        return data


def _expanded(rows: Iterator[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """In a minified file, each row has only what differs from the one before."""
    whole: dict[str, Any] = {}
    for row in rows:
        whole = {key: value for key in _KEPT if (value := row.get(key, whole.get(key))) != "__unset"}
        yield whole


def _matches(name: str, patterns: object) -> bool:
    if not isinstance(patterns, list):
        return False
    return name in patterns or any(
        fnmatchcase(name, each.lower()) for each in map(str, patterns) if "*" in each
    )


def _advisories(rows: object) -> list[Advisory] | None:
    """None for any other shape, which must not pass for clean."""
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        return None
    return list(map(_advisory, rows))


def _advisory(row: dict[str, Any]) -> Advisory:
    names = f"{row.get('cve')} {row.get('remoteId')} {row.get('sources')}"
    ids = sorted({match[0] for match in _PUBLIC_ID.finditer(names)}) or [str(row.get("advisoryId"))]
    affected = str(row.get("affectedVersions"))
    affects: Callable[[Any], bool] = partial(
        versions.accepts, affected if versions.is_range(affected) else "*"
    )
    return Advisory(severity(row.get("severity")), tuple(ids), row.get("link"), affects)
