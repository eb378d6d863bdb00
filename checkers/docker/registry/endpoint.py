"""Requests to one registry host: its scheme, its refusals and its rate limit."""

import contextlib
import re
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urljoin
from urllib.request import getproxies

from checkers import CheckError, Context
from checkers.docker.inventory.engine import Engine
from checkers.docker.reference import HUB, registry_name
from checkers.docker.registry.certificates import Tls, folders_for, tls_for
from checkers.docker.registry.logins import Logins
from checkers.docker.registry.once import Once
from checkers.docker.registry.proxy import Proxies, proxies_of
from checkers.docker.registry.routes import Server
from checkers.docker.registry.signin import Challenge, Grant, SignIn, challenge_of
from checkers.toolkit.http import (
    Http,
    HttpError,
    Response,
    TlsError,
    Unreachable,
    host_of,
    origin_of,
    retry_after,
)

_MAX_BYTES = 4 * 1024 * 1024
_MOST_GRANTS = 3
_API_URL = re.compile(r"(.+?)/v2/([^?]+)/((?:manifests|tags|blobs)/[^/?]+(?:\?.*)?)")


class Refused(CheckError):
    """An answer other than 200."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Absent(Refused):
    """The registry has no such thing, or shows it only to others. A local build gets this answer too."""

    def __init__(self, message: str, status: int, *, login_failed: bool = False) -> None:
        super().__init__(message, status)
        self.login_failed = login_failed


@dataclass
class Moved(Exception):
    """The registry redirects to another, which wants a sign-in of its own."""

    server: Server
    repository: str
    path: str


class Endpoint:
    """A registry or a mirror, as one engine would reach it."""

    def __init__(self, server: Server, engine: Engine, logins: Logins, http: Http, context: Context) -> None:
        self._server, self._engine, self._http, self._context = server, engine, http, context
        self.name = server.name
        self._base = server.url or f"https://{'registry-1.docker.io' if self.name == HUB else self.name}"
        self._tls, self._proxies = Tls(), Proxies()
        self._opening: Once[None] = Once()
        self._sign_in = SignIn(server, engine, logins, self._send)
        self._limited: CheckError | None = None
        self._quota_lock = threading.Lock()
        self._spare_pulls = float("inf")

    def ask(self, method: str, repository: str, path: str, headers: Mapping[str, str]) -> Response:
        """The 200 answer to `path`, relative to the repository's URL. Raises CheckError and Moved."""
        # The first request goes alone, so that the others start with the scheme and the challenge known.
        first: list[Response] = []
        self._opening.get(None, lambda: first.append(self._open(method, repository, path, headers)))
        url = self._url(repository, path)
        grant = Grant() if first else self._sign_in.grant(repository)
        response = first[0] if first else self._send(method, url, headers, grant.authorization)
        for _ in range(_MOST_GRANTS):
            if response.status != 401 or not self._is_own(response.url):
                break
            refused, grant = grant, self._sign_in.grant(repository, refused=grant)
            if grant.authorization == refused.authorization:
                break
            response = self._send(method, url, headers, grant.authorization)
        if response.status == 401 and not self._is_own(response.url) and (moved := self._moved(response.url)):
            raise moved
        if response.status in (401, 403) and grant.logged_in:  # a dead login must not hide a public image
            token = self._sign_in.guest_token(repository, self._sign_in.challenge)
            if token and (as_guest := self._send(method, url, headers, token)).status == 200:
                return as_guest
        if response.status != 200:
            raise self._failure(response, repository, path, grant)
        return response

    def spare_pull(self) -> bool:
        """Takes one from the pull quota, unless that would leave less than half of it to real pulls."""
        with self._quota_lock:
            self._spare_pulls -= 1
            return self._spare_pulls >= 0

    def _url(self, repository: str, path: str) -> str:
        return urljoin(f"{self._base}/v2/{repository}/", path)

    def _is_own(self, url: str) -> bool:
        return origin_of(url) == origin_of(self._base)

    def _moved(self, url: str) -> Moved | None:
        if not (parts := _API_URL.fullmatch(url)):
            return None
        base, repository, path = parts.groups()
        name = registry_name(host_of(url))
        # Over plain HTTP, its login goes only to a host that the engine was told to reach in that way.
        allowed = url.startswith("https://") or self._engine.is_insecure(name)
        return Moved(Server(name, base if allowed else None), repository, path)

    def _open(self, method: str, repository: str, path: str, headers: Mapping[str, str]) -> Response:
        base = self._base
        try:
            return self._first_contact(method, repository, path, headers)
        except Unreachable as error:
            if {"http", "https", "all"} & getproxies().keys():  # the agent has a proxy of its own
                raise
            self._base = base
            with contextlib.suppress(CheckError):
                self._proxies = proxies_of(self._engine, self._context.deadline)
            proxy = self._proxies.for_url(base) or self._proxies.for_url(f"http://{self.name}")
            if not proxy:
                raise
            if "xxxxx@" in proxy:
                raise Unreachable(
                    f"{error} The engine hides its proxy's login, so give the agent HTTPS_PROXY too."
                ) from None
        return self._first_contact(method, repository, path, headers)

    def _first_contact(self, method: str, repository: str, path: str, headers: Mapping[str, str]) -> Response:
        self._tls = tls_for(self._engine, self.name, self._context)
        if not self._server.insecure and (self.name == HUB or not self._engine.is_insecure(self.name)):
            try:
                return self._send(method, self._url(repository, path), headers)
            except TlsError as error:
                if not re.search("issuer|self.signed", str(error)):
                    raise
                own_ca = folders_for(self._engine, self.name)[0] / "ca.crt"
                raise TlsError(f"{error} A CA of its own belongs in {own_ca}") from None
        self._tls = self._tls._replace(verify=False)
        try:
            return self._send(method, self._url(repository, path), headers)
        except HttpError:
            if self._server.url:
                raise
        self._base = f"http://{self.name}"
        return self._send(method, self._url(repository, path), headers)

    def _send(
        self,
        method: str,
        url: str,
        headers: Mapping[str, str],
        authorization: str | None = None,
        fields: Mapping[str, str] | None = None,
    ) -> Response:
        if self._limited:
            raise self._limited
        at_home = self._is_own(url)
        unverified = self._tls.verify is False and (at_home or self._engine.is_insecure(host_of(url)))
        response = self._http.request(
            method,
            url,
            headers=headers,
            authorization=authorization,
            params=fields if method == "GET" else None,
            data=fields if method == "POST" else None,
            max_bytes=_MAX_BYTES,
            verify=False if unverified else self._tls.verify or True,
            cert=self._tls.cert if at_home else None,
            proxy=self._proxies.for_url(url),
        )
        if response.status == 429:
            self._limited = self._rate_limit(response)
            raise self._limited
        if response.status == 401 and not self._sign_in.challenge and self._is_own(response.url):
            self._sign_in.challenge = challenge_of(response)
        self._note_quota(response.headers)
        return response

    def _note_quota(self, headers: Mapping[str, str]) -> None:
        limit, left = (
            re.match(r"\d{1,9}", headers.get(f"RateLimit-{name}", "")) for name in ("Limit", "Remaining")
        )
        if limit and left:
            with self._quota_lock:
                self._spare_pulls = min(self._spare_pulls, int(left[0]) - int(limit[0]) // 2)

    def _failure(self, response: Response, repository: str, path: str, grant: Grant) -> CheckError:
        status = response.status
        # Hub answers 401 or 404 for what it lacks, so its 403 is a firewall's or a ban.
        if status not in (401, 403, 404) or (status, self.name) == (403, HUB):
            return Refused(
                f"{self.name} answered {status}. Try again later, or see its log and any proxy's.", status
            )
        if grant.trouble:
            message = f"{self.name} does not show {repository} to guests. {grant.trouble}"
            return Absent(message, status, login_failed=True)
        if status == 404:
            tag = path.removeprefix("manifests/")
            what = f"{repository}:{tag}" if tag != path else f"tag list for {repository}"
            return Absent(
                f"{self.name} has no {what}. "
                "Move to an image that it has, or add the container to [docker] exclude.",
                status,
            )
        if_gone = f"If {repository} is gone, add the container to [docker] exclude"
        if not grant.logged_in:
            message = f"{self.name} refuses guests. {if_gone}; else run: {self._sign_in.login_command}"
            return Absent(message, status)
        # With a token that it issued itself, a registry's 401 only says that this user has no such image.
        return Absent(
            f"{self.name} refuses the stored login. {if_gone}. Else the login is at fault. {grant.renewal}",
            status,
            login_failed=status == 403 or self._sign_in.challenge == Challenge(None),
        )

    def _rate_limit(self, response: Response) -> CheckError:
        seconds = retry_after(response.headers)
        when = f"in {max(round(min(seconds, 1e6) / 60), 1)} min" if seconds else "later"
        return CheckError(
            f"{self.name} is limiting this host's requests (429). "
            f"Try again {when}. A login may raise the limit: {self._sign_in.login_command}"
        )
