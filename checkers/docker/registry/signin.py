"""Answering a registry's challenge, with Basic or with a token."""

import re
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from checkers import CheckError
from checkers.docker.inventory.engine import Engine
from checkers.docker.registry.logins import Login, Logins
from checkers.docker.registry.once import Once
from checkers.toolkit.http import Response, host_of, origin_of

Send = Callable[[str, str, Mapping[str, str], str | None, Mapping[str, str]], Response]
"""Takes a method, a URL, headers, an authorization, and the fields of a query or form."""

_TOKEN_SECONDS = 50  # every token lasts at least 60


class Challenge(NamedTuple):
    realm: str | None
    """Where tokens come from. Basic has none."""
    service: str = ""


class Grant(NamedTuple):
    authorization: str | None = None
    logged_in: bool = False
    trouble: str | None = None
    """Why a stored login is not in use."""


def challenge_of(response: Response) -> Challenge | None:
    header = response.headers.get("WWW-Authenticate", "")
    if bearer := re.search(r"(?:^|,)\s*bearer\s+(.*)", header, re.IGNORECASE):
        pairs = re.findall(r'\b(\w+)\s*=\s*(?:"([^"]*)"|([^\s,]*))', bearer[1])
        fields = {key.lower(): quoted or bare for key, quoted, bare in reversed(pairs)}
        if re.match(r"https?://[^/]", fields.get("realm", "")):
            origin_of(fields["realm"])  # raises for an invalid address
            return Challenge(fields["realm"], fields.get("service", ""))
    return Challenge(None) if re.search(r"(?:^|,)\s*basic\b", header, re.IGNORECASE) else None


class SignIn:
    """To one registry: with its stored login if that works, else as a guest, which suits a public image."""

    def __init__(self, registry: str, engine: Engine, logins: Logins, send: Send) -> None:
        self._registry, self._engine, self._logins, self._send = registry, engine, logins, send
        self._grants: Once[Grant] = Once()
        self._accepted: Once[bool] = Once()
        self._started = time.monotonic()
        self.challenge: Challenge | None = None

    @property
    def login_command(self) -> str:
        return self._engine.client(self._engine.program, "login", self._registry)

    def grant(self, repository: str) -> Grant:
        if not (challenge := self.challenge):
            return Grant()
        period = (time.monotonic() - self._started) // _TOKEN_SECONDS
        return self._grants.get((repository, period), lambda: self._answer(challenge, repository))

    def guest_token(self, refusal: Response) -> str | None:
        """For a host that this registry redirects to, which gets no login."""
        challenge = challenge_of(refusal)
        repository = re.search(r"/v2/(.+)/(manifests|tags)/", urlsplit(refusal.url).path)
        if not (challenge and challenge.realm and repository):
            return None
        return self._bearer(self._ask_for_token(challenge, repository[1], None))

    def _answer(self, challenge: Challenge, repository: str) -> Grant:
        try:
            login, trouble = self._logins.find(self._registry, repository), None
        except CheckError as error:
            login, trouble = None, str(error)
        if not challenge.realm:
            return Grant(login.basic if login else None, bool(login), trouble)
        host = host_of(challenge.realm)
        if login and not (challenge.realm.startswith("https://") or self._engine.is_insecure(host)):
            trouble = f"Its login was not sent to {host}, which lacks HTTPS. Turn that on."
        elif login:
            if response := self._log_in(challenge, repository, login):
                return Grant(self._bearer(response), logged_in=True)
            trouble = f"It rejects the stored login. Renew that with: {self.login_command}"
        return Grant(self._bearer(self._ask_for_token(challenge, repository, None)), trouble=trouble)

    def _log_in(self, challenge: Challenge, repository: str, login: Login) -> Response | None:
        """A login's first use goes alone, since a wrong one tried for every image could lock the account."""
        own: list[Response] = []

        def accepted() -> bool:
            own.append(self._ask_for_token(challenge, repository, login))
            return own[0].status not in (400, 401)

        return own[0] if self._accepted.get(login, accepted) and (own or accepted()) else None

    def _ask_for_token(self, challenge: Challenge, repository: str, login: Login | None) -> Response:
        assert challenge.realm
        # The scope is our own, because some challenges name a dummy repository.
        fields = {"scope": f"repository:{repository}:pull"}
        if challenge.service:
            fields["service"] = challenge.service
        if login and login.is_identity_token:
            form = {"grant_type": "refresh_token", "refresh_token": login.secret, "client_id": "update-agent"}
            response = self._send("POST", challenge.realm, {}, None, {**fields, **form})
            if response.status not in (404, 405):
                return response
        return self._send("GET", challenge.realm, {}, login.basic if login else None, fields)

    def _bearer(self, response: Response) -> str | None:
        if response.status in (401, 403, 404):
            return None
        answer = response.json() if response.status == 200 else None
        token = isinstance(answer, dict) and (answer.get("token") or answer.get("access_token"))
        if not token:
            raise CheckError(
                f"{host_of(response.url)} answered {response.status} without a token for {self._registry}. "
                "Try again later."
            )
        return f"Bearer {token}"
