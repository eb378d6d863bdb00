"""The two questions that a registry is asked."""

import gzip
import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from checkers import CheckError, Deadline
from checkers.npm.registry import advisories
from checkers.npm.registry.access import Access
from checkers.npm.registry.advisories import Advisory
from checkers.npm.registry.packument import Packument
from checkers.toolkit.http import Http, Redirected, Response, TlsError, Unreachable, host_of
from checkers.toolkit.projects.logins import own_home

_SHORT = "application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8, */*"
_FULL = "application/json"
_MAX_PACKUMENT = 512 * 1024 * 1024  # never held whole
_TURN_OFF = "or set [npm] advisories = false"


class NotFound(CheckError):
    """The registry does not have the package, or hides it from this login."""


class NoAdvisories(CheckError):
    """The registry refuses the advisory call."""


def connect(deadline: Deadline, parallel: int = 8) -> Http:
    """Like npm, it waits long for a mirror that first fetches what it was asked for."""
    return Http(deadline, parallel=parallel, silence=max(30, deadline.remaining / 2), common_name=True)


def fill_packument(http: Http, access: Access, name: str, packument: Packument, *, full: bool) -> None:
    """Raises CheckError, in words that fit every package that fails the same way."""
    host = host_of(access.url)

    def consume(pieces: Iterator[bytes]) -> None:
        try:
            packument.read(pieces)
        except ValueError:
            raise CheckError(
                f"{host} sent something other than package data. Check npm's registry setting, and any proxy."
            ) from None
        for _ in pieces:  # only a connection that was read to its end is used again
            pass

    path = quote(name, safe="@").replace("%2F", "%2f")
    for accept in (_FULL,) if full else (_SHORT, _FULL):  # some registries lack the short form
        headers = {"Accept": accept}
        status = _ask(
            http, access, "GET", path, headers=headers, max_bytes=_MAX_PACKUMENT, consume=consume
        ).status
        if status not in (404, 406):
            break
    if status == 404:
        raise NotFound(f"{host} has no such package (HTTP 404). Check npm's registry setting and login.")
    if status != 200:
        raise CheckError(f"{host} answered HTTP {status}. {_remedy(status, access)}.")
    if not packument:
        raise NotFound(
            f"{host} lists no version. Check npm's registry setting, or replace what was unpublished."
        )


def fetch_advisories(http: Http, access: Access, versions: dict[str, set[str]]) -> dict[str, set[Advisory]]:
    """Raises CheckError."""
    host = host_of(access.url)
    body = json.dumps({name: sorted(texts) for name, texts in sorted(versions.items())})
    headers = {"Content-Type": "application/json", "Content-Encoding": "gzip", "Accept": "application/json"}
    path = "-/npm/v1/security/advisories/bulk"
    data = gzip.compress(body.encode())
    try:
        # GitLab passes the call on to the public registry, which must not hear a scope's private names.
        response = _ask(http, access, "POST", path, headers=headers, data=data, public_data=access.is_default)
    except Redirected:
        raise NoAdvisories from None
    refusal = f"Advisories are unavailable: {host} answered HTTP {response.status}."
    if response.status in (401, 403):
        raise NoAdvisories(f"{refusal} {_remedy(response.status, access)}, {_TURN_OFF}.")
    if response.is_transient:
        raise CheckError(f"{refusal} Try again later, {_TURN_OFF}.")
    if response.status != 200:
        raise NoAdvisories(f"{refusal} Use a registry that has the advisory call, {_TURN_OFF}.")
    try:
        return advisories.parse(json.loads(response.body))
    except (ValueError, RecursionError):
        raise NoAdvisories(
            f"Advisories are unavailable: {host} sent something else. "
            f"Use a registry that has the advisory call, {_TURN_OFF}."
        ) from None


def _ask(http: Http, access: Access, method: str, path: str, **options: Any) -> Response:
    if access.fault:
        raise CheckError(access.fault)
    try:
        return http.request(
            method,
            access.url + path,
            authorization=access.authorization,
            verify=access.verify,
            cert=access.cert,
            proxy=access.proxy,
            **options,
        )
    except (TlsError, Unreachable) as error:
        own = own_home() / ".npmrc"
        if access.unfollowed:
            raise CheckError(
                f"{error} The proxy and CA settings in {access.unfollowed} are not trusted with "
                f"a login from elsewhere. If they are right, copy them to {own}."
            ) from None
        if isinstance(error, TlsError):
            raise CheckError(f"{error} For a CA of your own, set cafile in {own}.") from None
        raise


def _remedy(status: int, access: Access) -> str:
    if status not in (401, 403):
        return "Try again later, or check that registry"
    if access.authorization:
        return f"Renew the login for it in {access.login_place}"
    return "Write a login for it, without variables, into the owner's or the agent's ~/.npmrc"
