"""Requests to one registry host: its scheme, its refusals and its rate limit."""

import re
import threading
from collections.abc import Mapping
from urllib.parse import urljoin

from checkers import CheckError, Context
from checkers.docker.inventory.engine import Engine
from checkers.docker.reference import HUB, registry_name
from checkers.docker.registry.certificates import Tls, tls_for
from checkers.docker.registry.logins import Logins
from checkers.docker.registry.once import Once
from checkers.docker.registry.signin import Challenge, Grant, SignIn, challenge_of
from checkers.toolkit.http import Http, HttpError, Response, host_of, origin_of, retry_after

_MAX_BYTES = 4 * 1024 * 1024


class Absent(CheckError):
    """The registry has no such thing, or shows it only to others. A local build gets this answer too."""

    def __init__(self, message: str, *, login_failed: bool = False) -> None:
        super().__init__(message)
        self.login_failed = login_failed


class Endpoint:
    """A registry or a mirror, as one engine would reach it. `url` has a scheme only for a mirror."""

    def __init__(self, url: str, engine: Engine, logins: Logins, http: Http, context: Context) -> None:
        self._engine, self._http, self._context = engine, http, context
        self._mirror = url if "://" in url else None
        self.name = registry_name(host_of(url) if self._mirror else url)
        self._base = self._mirror or f"https://{'registry-1.docker.io' if url == HUB else url}"
        self._tls = Tls()
        self._opening: Once[None] = Once()
        self._sign_in = SignIn(self.name, engine, logins, self._send)
        self._limited: CheckError | None = None
        self._quota_lock = threading.Lock()
        self._spare_pulls = float("inf")

    def ask(self, method: str, repository: str, path: str, headers: Mapping[str, str]) -> Response:
        """The 200 answer to `path`, which is relative to the repository's URL. Raises CheckError."""
        # The first request goes alone, so that the others start with the scheme and the challenge known.
        first: list[Response] = []
        self._opening.get(None, lambda: first.append(self._open(method, repository, path, headers)))
        url = self._url(repository, path)
        grant = Grant() if first else self._sign_in.grant(repository)
        response = first[0] if first else self._send(method, url, headers, grant.authorization)
        if response.status == 401 and origin_of(response.url) != origin_of(url):
            if token := self._sign_in.guest_token(response):
                response = self._send(method, response.url, headers, token)
        elif response.status == 401 and grant == Grant():
            grant = self._sign_in.grant(repository)
            if grant.authorization:
                response = self._send(method, url, headers, grant.authorization)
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

    def _open(self, method: str, repository: str, path: str, headers: Mapping[str, str]) -> Response:
        self._tls = tls_for(self._engine, self.name, self._context)
        if self.name == HUB or not self._engine.is_insecure(self.name):
            return self._send(method, self._url(repository, path), headers)
        self._tls = self._tls._replace(verify=False)
        try:
            return self._send(method, self._url(repository, path), headers)
        except HttpError:
            if self._mirror:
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
        at_home = origin_of(url) == origin_of(self._base)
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
        )
        if response.status == 429:
            self._limited = self._rate_limit(response)
            raise self._limited
        if (
            response.status == 401
            and not self._sign_in.challenge
            and origin_of(response.url) == origin_of(self._base)
        ):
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
        if response.status not in (401, 403, 404):
            return CheckError(f"{self.name} answered {response.status}. Try again later, or see its log.")
        if grant.trouble:
            return Absent(
                f"{self.name} does not show {repository} to guests. {grant.trouble}", login_failed=True
            )
        if response.status == 404:
            what = (
                f"{repository}:{path.removeprefix('manifests/')}" if path.startswith("manifests/") else None
            )
            return Absent(
                f"{self.name} has no {what or f'tag list for {repository}'}. "
                "Move to an image that it has, or add the container to [docker] exclude."
            )
        return Absent(
            f"{self.name} refuses {'the stored login' if grant.logged_in else 'guests'} for {repository}. "
            "If that is gone, add the container to [docker] exclude; "
            f"else run: {self._sign_in.login_command}",
            login_failed=grant.logged_in and self._sign_in.challenge == Challenge(None),
        )

    def _rate_limit(self, response: Response) -> CheckError:
        seconds = retry_after(response.headers)
        when = f"in {max(round(min(seconds, 1e6) / 60), 1)} min" if seconds else "later"
        return CheckError(
            f"{self.name} is limiting this host's requests (429). "
            f"Try again {when}. A login may raise the limit: {self._sign_in.login_command}"
        )
