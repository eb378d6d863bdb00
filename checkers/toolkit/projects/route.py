"""Asking a registry. This module imports requests, which is slow."""

from dataclasses import dataclass, field
from typing import Any

from checkers.base import CheckError
from checkers.toolkit.http import Http, Response, host_of


@dataclass(frozen=True)
class Route:
    """An address with the way there. Projects with equal routes share their requests."""

    url: str
    authorization: str | None = field(default=None, repr=False)
    verify: bool | str = True
    cert: tuple[str, str] | None = None
    proxy: str | None = field(default=None, repr=False)
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    login_place: str = field(default="", compare=False)
    """Where its login is, or would belong."""

    def ask(
        self, http: Http, path: str = "", *, accept: str = "application/json", **options: Any
    ) -> Response | None:
        """None for a 404. Raises CheckError, in words that fit every package that fails the same way."""
        headers = {**dict(self.headers), "Accept": accept}
        if "data" in options:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
        response = http.request(
            "POST" if "data" in options else "GET",
            self.url + path,
            headers=headers,
            authorization=self.authorization,
            verify=self.verify,
            cert=self.cert,
            proxy=self.proxy,
            **options,
        )
        if response.status in (200, 404):
            return response if response.status == 200 else None
        remedy = "Try again later, or check that server"
        if response.status in (401, 403):
            remedy = f"{'Renew the' if self.authorization else 'Write a'} login for it in {self.login_place}"
        raise CheckError(f"{host_of(self.url)} answered HTTP {response.status}. {remedy}.")

    def malformed(self) -> CheckError:
        return CheckError(
            f"{host_of(self.url)} sent something other than package data. Check that address, and any proxy."
        )


def no_advisories(cause: object, section: str) -> CheckError:
    return CheckError(
        f"Advisories are unavailable: {cause} To do without them, set [{section}] advisories = false."
    )
