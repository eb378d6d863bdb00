"""Answering a registry's challenge, with Basic or with a token."""

import re
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from checkers import CheckError
from checkers.docker.inventory.engine import Engine
from checkers.docker.reference import HUB
from checkers.docker.registry.logins import Login, Logins
from checkers.docker.registry.once import Once
from checkers.docker.registry.routes import Server
from checkers.toolkit.http import Response, host_of, origin_of

Send = Callable[[str, str, Mapping[str, str], str | None, Mapping[str, str]], Response]
"""Takes a method, a URL, headers, an authorization, and the fields of a query or form."""

_FRESH_SECONDS = 1


class Challenge(NamedTuple):
    realm: str | None
    """Where tokens come from. Basic has none."""
    service: str = ""


class Grant(NamedTuple):
    authorization: str | None = None
    logged_in: bool = False
    trouble: str | None = None
    """Why a stored login is not in use."""
    renewal: str = ""
    """How to renew the login that is."""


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

    def __init__(self, server: Server, engine: Engine, logins: Logins, send: Send) -> None:
        self._server, self._engine, self._logins, self._send = server, engine, logins, send
        self._registry = server.name
        self._grants: Once[tuple[Grant, float]] = Once()
        self._accepted: Once[bool] = Once()
        self._renewals: dict[str, int] = {}
        self.challenge: Challenge | None = None

    @property
    def login_command(self) -> str:
        return self._engine.client(self._engine.program, "login", self._registry)

    def grant(self, repository: str, *, refused: Grant | None = None) -> Grant:
        """All requests to a repository share one. A `refused` one is renewed if it may have expired."""
        if not (challenge := self.challenge):
            return Grant()

        def answer() -> tuple[Grant, float]:
            return self._answer(challenge, repository), time.monotonic()

        renewals = self._renewals.get(repository, 0)
        grant, since = self._grants.get((repository, renewals), answer)
        if grant is refused and time.monotonic() - since > _FRESH_SECONDS:
            self._renewals[repository] = renewals + 1
            return self.grant(repository)
        return grant

    def guest_token(self, repository: str, challenge: Challenge | None) -> str | None:
        if not (challenge and challenge.realm):
            return None
        return self._bearer(self._ask_for_token(challenge, repository, None))

    def _answer(self, challenge: Challenge, repository: str) -> Grant:
        # A mirror's own login comes first, so that logging in to it always helps.
        registries = [self._registry, HUB] if self._server.takes_hubs_login else [self._registry]
        try:
            login = self._logins.find(registries, repository)
        except CheckError as error:
            return Grant(self.guest_token(repository, challenge), trouble=str(error))
        if not login:
            return Grant(self.guest_token(repository, challenge))
        renewal = login.renewal or f"Renew that with: {self.login_command}"
        if login.kind == "registry token":
            return Grant(f"Bearer {login.secret}", logged_in=True, renewal=renewal)
        if not challenge.realm:
            return Grant(login.basic, logged_in=True, renewal=renewal)
        if not self._may_see_login(challenge.realm):
            trouble = (
                f"Its login was not sent to {host_of(challenge.realm)}, which lacks HTTPS. Turn that on."
            )
        elif token := self._log_in(challenge, repository, login):
            return Grant(token, logged_in=True, renewal=renewal)
        else:
            trouble = f"It rejects the stored login. {renewal}"
        return Grant(self.guest_token(repository, challenge), trouble=trouble)

    def _may_see_login(self, realm: str) -> bool:
        """Over plain HTTP, only a host that the engine was told to reach in that way."""
        server, host = self._server, host_of(realm)
        plain = server.insecure or (server.url or "").startswith("http://")
        return (
            realm.startswith("https://") or (plain and host == server.name) or self._engine.is_insecure(host)
        )

    def _log_in(self, challenge: Challenge, repository: str, login: Login) -> str | None:
        """A login's first use goes alone, since a wrong one tried for every image could lock the account.

        A 403 may be meant for one repository alone, so it does not keep the login from the others.
        """
        own: list[Response] = []

        def accepted() -> bool:
            own.append(self._ask_for_token(challenge, repository, login))
            return own[0].status not in (400, 401)

        return self._bearer(own[0]) if self._accepted.get(login, accepted) and (own or accepted()) else None

    def _ask_for_token(self, challenge: Challenge, repository: str, login: Login | None) -> Response:
        assert challenge.realm
        # The scope is our own, because some challenges name a dummy repository.
        fields = {"scope": f"repository:{repository}:pull"}
        if challenge.service:
            fields["service"] = challenge.service
        if login and login.kind == "identity token":
            form = {"grant_type": "refresh_token", "refresh_token": login.secret, "client_id": "update-agent"}
            response = self._send("POST", challenge.realm, {}, None, {**fields, **form})
            if response.status not in (404, 405):
                return response
        elif login:
            fields["account"] = login.user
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
