"""Asking api.wordpress.org. Whatever is not a proper answer raises CheckError."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from checkers import CheckError
from checkers.toolkit.http import Http, host_of
from checkers.wordpress.inventory.installed import Extension, Kind

_SLUG = re.compile(r"[a-z0-9_-]{1,100}")
_SLUGS_AT_ONCE = 50
_BULKY_FIELDS = ("sections", "versions", "screenshots", "contributors", "ratings", "tags", "banners")
_RELEASE = re.compile(r"\d+(\.\d+)+")


@dataclass(frozen=True)
class Offer:
    """The newest version of a plugin or theme, which may be the installed one."""

    version: str
    slug: str
    url: str
    requires: str
    requires_php: str
    offered: bool
    """False for an entry under `no_update`, which can still name a newer version."""


class Closure(NamedTuple):
    name: str
    reason: str
    """Empty while it is withheld."""


class Directory:
    def __init__(self, http: Http, url: str) -> None:
        self._http = http
        self._url = url

    def core_statuses(self) -> dict[str, str]:
        """Every release as `latest`, `outdated` or `insecure`."""
        path = "/core/stable-check/1.0/"
        statuses = self._ask(path)
        if not any(status in ("latest", "outdated", "insecure") for status in statuses.values()):
            raise self._odd(path)
        return statuses

    def core_releases(self, version: str, locale: str) -> dict[str, str]:
        """Each with the PHP version that it needs."""
        path = "/core/version-check/1.7/"
        query = {"version": version, "locale": locale}
        offers = self._ask(path, version, query=query, form={"translations": []}).get("offers")
        listed = offers if isinstance(offers, list) else []
        versions = {
            _text(one, "version") or _text(one, "current"): _text(one, "php_version") for one in listed
        }
        if not any(versions):
            raise self._odd(path)
        return {version: php for version, php in versions.items() if _RELEASE.fullmatch(version)}

    def offers(self, kind: Kind, extensions: Sequence[Extension], core: str | None) -> dict[str, Offer]:
        """By key. What the directory does not know is absent."""
        path, listing = f"/{kind}s/update-check/1.1/", f"{kind}s"
        installed = {extension.key: extension.fields for extension in extensions}
        # Only the database knows what is active.
        form: dict[str, object] = {
            listing: {listing: installed, "active": [] if kind == "plugin" else ""},
            "translations": [],
            "locale": [],
        }
        if kind == "plugin":
            form["all"] = True
        answer = self._ask(path, core, form=form)
        try:
            return read_offers(answer[listing], answer["no_update"])
        except (KeyError, ValueError):
            raise self._odd(path) from None

    def closed(self, slugs: Sequence[str]) -> dict[str, Closure]:
        """The closed plugins among one of `batches`."""
        path = "/plugins/info/1.2/"
        query = {"action": "plugin_information", "request[slugs]": ",".join(slugs)}
        query |= {f"request[fields][{name}]": "0" for name in _BULKY_FIELDS}
        answer = self._ask(path, query=query, statuses=(200, 404))
        if len(slugs) == 1 and isinstance(answer.get("error"), str):  # the form of a single look-up
            answer = {slugs[0]: answer}
        errors = {slug: _text(answer.get(slug), "error") for slug in slugs}
        for slug, error in errors.items():
            if not isinstance(answer.get(slug), dict) or not re.search("^$|^closed$|not found|slug", error):
                raise self._odd(path)
        return {
            slug: Closure(_text(answer[slug], "name"), _text(answer[slug], "reason"))
            for slug, error in errors.items()
            if error == "closed"
        }

    def _ask(
        self,
        path: str,
        core: str | None = None,
        *,
        query: Mapping[str, str] | None = None,
        form: Mapping[str, object] | None = None,
        statuses: Sequence[int] = (200,),
    ) -> dict[str, Any]:
        # The answer depends on the version in this header. Core puts the site's address after it.
        headers = {"User-Agent": f"WordPress/{core}; https://example.com/"} if core else {}
        data = {name: json.dumps(value) for name, value in form.items()} if form else None
        method, url = "POST" if form else "GET", self._url + path
        response = self._http.request(method, url, headers=headers, params=query, data=data, public_data=True)
        if response.status not in statuses:
            raise self._odd(path, f"status {response.status}")
        if not isinstance(answer := response.json(), dict):
            raise self._odd(path)
        return answer

    def _odd(self, path: str, what: str = "something unexpected") -> CheckError:
        return CheckError(
            f"{host_of(self._url)} answered {path} with {what}. "
            "If that lasts, check [wordpress] api_url and any proxy."
        )


def batches(slugs: Iterable[str]) -> list[list[str]]:
    """The slugs that the directory could have, in portions that it takes."""
    valid = sorted({slug for slug in slugs if _SLUG.fullmatch(slug)})
    return [valid[start : start + _SLUGS_AT_ONCE] for start in range(0, len(valid), _SLUGS_AT_ONCE)]


def read_offers(updates: object, no_update: object) -> dict[str, Offer]:
    """Raises ValueError for another shape."""
    offers = {}
    for entries, offered in ((no_update, False), (updates, True)):
        # PHP writes a map as a list when it is empty, or when its keys happen to count from 0.
        if isinstance(entries, list):
            entries = {str(index): entry for index, entry in enumerate(entries)}
        if not isinstance(entries, dict):
            raise ValueError("not a map")
        for key, entry in entries.items():
            if not isinstance(entry, dict) or (offered and not _text(entry, "new_version")):
                raise ValueError("not an offer")
            offers[key] = Offer(
                version=_text(entry, "new_version"),
                slug=_text(entry, "slug") or _text(entry, "theme"),
                url=url if (url := _text(entry, "url")).startswith(("https://", "http://")) else "",
                requires=_text(entry, "requires"),
                requires_php=_text(entry, "requires_php"),
                offered=offered,
            )
    return offers


def _text(entry: object, name: str) -> str:
    """A field that may be text, a number, false or absent."""
    value = entry.get(name) if isinstance(entry, dict) else None
    return str(value)[:2000] if type(value) in (str, int, float) else ""
