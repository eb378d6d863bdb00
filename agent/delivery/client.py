"""Posting to a receiver, and telling what its answer means."""

import ipaddress
import json
import logging
import ssl
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
import urllib3
from pydantic import ValidationError

from agent.errors import UsageError
from agent.host.time_limit import time_limit
from checkers import Deadline
from checkers.toolkit import http
from checkers.toolkit.http import HttpError, Response, TlsError
from protocol import Receipt
from protocol.text import printable, redact, shorten
from protocol.version import __version__

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10
_SILENCE_SECONDS = 30
_ATTEMPT_SECONDS = 120
_MAX_ANSWER = 1024 * 1024
_REMEDIES = {
    401: "The token is wrong, revoked or expired. Make one with `update-receiver token create NAME`.",
    403: "Use a token with the scope `report`. If another token owns this hostname, set another "
    "`hostname` or run `update-receiver machine release` on the receiver.",
    404: "No receiver is at that address. Check [server] url, and the path that a proxy passes on.",
}


class NotDelivered(Exception):
    """The message gives the cause and the remedy."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Transient(NotDelivered):
    """May pass by itself, after `wait` seconds at the earliest."""

    def __init__(self, message: str, status: int | None = None, wait: float = 0) -> None:
        super().__init__(message, status)
        self.wait = wait


class Refused(NotDelivered):
    """Refused for this report's content; another report may pass."""


class Client:
    def __init__(self, url: str, token: str, ca_file: Path | None) -> None:
        """`url` is the endpoint's. Raises UsageError for an unusable CA file."""
        self.url = url
        self.host = http.host_of(url)
        self._token = token
        environment = requests.Session().merge_environment_settings(url, {}, True, True, None)
        self._adapter = http.TlsAdapter(
            _checked_cas(ca_file) if ca_file else http.trusted_cas(environment["verify"] or True)
        )
        self._proxies = environment["proxies"]
        if _is_loopback(url):
            self._proxies = {}
        elif url.startswith("http:"):
            log.warning("%s is plain HTTP: anyone on the way can read the token. Use https://.", self.host)

    def send(self, report: dict[str, Any], key: str, end: Deadline | None = None) -> Receipt:
        """Returns only for the contract's answer. Raises NotDelivered."""
        body = json.dumps(report, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")
        response = self.post(body, {"Idempotency-Key": key}, end)
        if response.status == 201:
            try:
                return Receipt.model_validate_json(response.body)
            except ValidationError:
                pass
        raise self.failure(response)

    def post(self, body: bytes, headers: dict[str, str], end: Deadline | None = None) -> Response:
        """Any answer, with no redirect followed. Raises NotDelivered when none comes."""
        sent = {
            "Authorization": f"Bearer {self._token}",
            "Content-Type": "application/json",
            "Accept": "application/json",
            "User-Agent": f"update-agent/{__version__}",
            **headers,
        }
        deadline = end or Deadline(timedelta(seconds=_ATTEMPT_SECONDS))
        try:
            # Straight to the adapter: a session would put a ~/.netrc login in place of the token.
            request = requests.Request("POST", self.url, sent, data=body).prepare()
            with (
                time_limit(deadline.remaining),
                self._adapter.send(
                    request, stream=True, timeout=(_CONNECT_SECONDS, _SILENCE_SECONDS), proxies=self._proxies
                ) as answer,
            ):
                return Response(
                    self.url,
                    answer.status_code,
                    answer.headers,
                    http.read_body(answer, _MAX_ANSWER, deadline),
                )
        except HttpError as error:
            raise NotDelivered(str(error)) from None
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            explained = http.explain(self.url, error)
            if isinstance(explained, TlsError) and "EOF" not in str(explained):
                raise NotDelivered(f"{explained} For a CA of your own, set [server] ca_file.") from None
            raise Transient(str(explained)) from None

    def failure(self, response: Response) -> NotDelivered:
        """What an answer other than the contract's means."""
        status = response.status
        said = f"{self.host} answered {status}{self._quote(response)}."
        if status in (408, 429) or status >= 500:
            return Transient(
                f"{said} If it lasts, see the receiver's log.", status, http.retry_after(response.headers)
            )
        if status in (400, 413, 422):
            return Refused(
                f"{said} Check that a proxy on the way passes bodies of up to 8 MiB unchanged.", status
            )
        if 300 <= status < 400:
            target = self._safe(response.headers.get("Location", "").partition("?")[0])
            remedy = f"It redirects to {target}, and the token follows no redirect. Correct [server] url."
        else:
            remedy = _REMEDIES.get(
                status,
                "That is not a receiver's answer. Check [server] url, and any proxy or login page before it.",
            )
        return NotDelivered(f"{said} {remedy}", status)

    def _quote(self, response: Response) -> str:
        try:
            error = response.json()
            fields = [f"{field}: {' '.join(faults)}" for field, faults in (error.get("errors") or {}).items()]
            return f" ({self._safe(' '.join([error['message'], *fields]))})"
        except (HttpError, LookupError, TypeError, AttributeError):
            return ""

    def _safe(self, text: str) -> str:
        return shorten(printable(redact(text.replace(self._token, "***"))), 400)


def _checked_cas(ca_file: Path) -> str:
    try:
        ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise UsageError(
            f"server.ca_file: cannot use {ca_file}: {cause}. Name a readable PEM file."
        ) from None
    return str(ca_file)


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
