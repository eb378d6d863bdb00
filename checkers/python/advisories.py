"""The advisories of a release, from the JSON API that PyPI has beside its index."""

from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import quote

from packaging.version import Version

from checkers.python.inventory import parse_version
from checkers.toolkit.http import Http
from checkers.toolkit.projects.grading import severity
from checkers.toolkit.projects.model import Advisory
from checkers.toolkit.projects.once import Once
from checkers.toolkit.projects.route import Route


class Advisories:
    """Safe to use from several threads."""

    def __init__(self, http: Http) -> None:
        self._http = http
        self._known: Once[tuple[Route, str, Version], list[Advisory] | None] = Once()

    def of(self, index: Route, name: str, version: Version) -> list[Advisory] | None:
        """None where the index does not say. Raises CheckError."""
        return self._known.get((index, name, version), partial(self._fetch, index, name, version))

    def _fetch(self, index: Route, name: str, version: Version) -> list[Advisory] | None:
        if not index.url.endswith("/simple/"):
            return None
        api = replace(index, url=index.url.removesuffix("simple/") + "pypi/")
        response = api.ask(self._http, f"{name}/{quote(str(version))}/json")
        data = response.json() if response else None
        rows = data.get("vulnerabilities") if isinstance(data, dict) else None
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            return None
        return _merged([row for row in rows if not row.get("withdrawn")], version)


def _merged(rows: list[dict[str, Any]], asked: Version) -> list[Advisory]:
    """One flaw often has several records. Where they name different fixes, the later one counts."""
    flaws: list[tuple[set[str], list[dict[str, Any]]]] = []
    for row in rows:
        ids, records = {str(row.get("id")), *_texts(row, "aliases")}, [row]
        for same in [flaw for flaw in flaws if flaw[0] & ids]:
            flaws.remove(same)
            ids, records = ids | same[0], same[1] + records
        flaws.append((ids, records))
    return [
        Advisory(
            severity(None),
            tuple(sorted(ids)),
            records[0].get("link"),
            partial(_between, asked, _fix(records, asked)),
        )
        for ids, records in flaws
    ]


def _fix(records: list[dict[str, Any]], asked: Version) -> Version | None:
    """A record names a fix for each branch."""
    later = ([v for v in map(parse_version, _texts(row, "fixed_in")) if v and v > asked] for row in records)
    return max((min(fixes) for fixes in later if fixes), default=None)


def _between(first: Version, fix: Version | None, version: Version) -> bool:
    return first <= version and (fix is None or version < fix)


def _texts(row: dict[str, Any], key: str) -> list[str]:
    return list(map(str, row[key])) if isinstance(row.get(key), list) else []
