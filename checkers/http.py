"""HTTP for checkers: bounded in time, size, retries and parallel requests.

This module imports requests, which is slow: import it inside `check`.
"""

import json
import random
import ssl
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter

from checkers.base import CheckError
from checkers.deadline import Deadline
from protocol.text import redact
from protocol.version import __version__

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_BYTES = 32 * 1024 * 1024
_ATTEMPTS = 3
_REDIRECTS = 5
_CONNECT_SECONDS = 10.0
_READ_SECONDS = 30.0
_LONGEST_PAUSE = 10.0
_TRANSIENT = {408, 429, 500, 502, 503, 504}


class HttpError(CheckError):
    """No usable answer. An answer with an error status is a `Response`, not this."""


class Unreachable(HttpError):
    """No connection, or one that broke or stalled."""


class TlsError(HttpError):
    """The TLS handshake or the certificate check failed."""


@dataclass(frozen=True)
class Response:
    url: str
    status: int
    headers: Mapping[str, str]
    body: bytes

    def json(self) -> Any:
        try:
            return json.loads(self.body)
        except (ValueError, RecursionError):
            raise HttpError(
                f"{host_of(self.url)} answered {self.status} with something other than JSON. "
                "Check the address, and any proxy on the way."
            ) from None


class Http:
    """One checker's connections. Safe to use from several threads."""

    def __init__(self, deadline: Deadline, *, parallel: int = 8) -> None:
        self._deadline = deadline
        self._parallel = parallel
        self._slots = threading.BoundedSemaphore(parallel)
        self._adapter = HTTPAdapter(pool_maxsize=parallel)
        self._session = requests.Session()  # only to read proxies and CA files from the environment
        self._environment: dict[str, Mapping[str, Any]] = {}
        self._down: dict[str, HttpError] = {}
        self._answered: set[str] = set()

    def map(self, work: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """`work` on every item side by side, with the results in the items' order."""
        with ThreadPoolExecutor(self._parallel) as pool:
            return list(pool.map(work, items))

    def request(
        self,
        method: str,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        authorization: str | None = None,
        params: Mapping[str, str] | None = None,
        data: bytes | Mapping[str, str] | None = None,
        max_bytes: int = MAX_BYTES,
        verify: bool | str = True,
        cert: tuple[str, str] | None = None,
        proxy: str | None = None,
    ) -> Response:
        """Ask, following redirects and retrying what may pass. Raises HttpError.

        `authorization`, `cert` and `data` go only to the scheme, host and port of `url`.
        `verify` may name a CA file. `proxy` overrides the environment's; "" asks for none.
        """
        home = origin_of(url)
        for _ in range(_REDIRECTS + 1):
            at_home = origin_of(url) == home
            sent = {"User-Agent": f"update-agent/{__version__}", "Accept-Encoding": "gzip", **(headers or {})}
            if authorization and at_home:
                sent["Authorization"] = authorization
            try:
                request = requests.Request(method, url, sent, data=data, params=params).prepare()
            except ValueError:  # its message could quote a header, and so a secret
                raise HttpError(
                    f"Cannot ask {redact(url)}: the address or its login holds a character that HTTP forbids."
                ) from None
            options = self._options(url, verify, cert if at_home else None, proxy)
            response = self._with_retries(request, options, max_bytes)
            if response.status not in (301, 302, 303, 307, 308) or "Location" not in response.headers:
                return response
            target = _redirect_target(response)
            if data and origin_of(target) != home:
                raise HttpError(
                    f"{host_of(url)} redirects to {host_of(target)}. Configure that address instead."
                )
            url, params = target, None
        raise HttpError(f"{host_of(url)} redirects without end. Check the address, and any proxy on the way.")

    def _options(
        self, url: str, verify: bool | str, cert: tuple[str, str] | None, proxy: str | None
    ) -> dict[str, Any]:
        origin = origin_of(url)
        if origin not in self._environment:  # slow enough to show on hundreds of requests
            self._environment[origin] = self._session.merge_environment_settings(url, {}, True, True, None)
        environment = self._environment[origin]
        return {
            "proxies": environment["proxies"] if proxy is None else {"all": proxy} if proxy else {},
            "verify": trusted_cas(environment["verify"]) if verify is True else verify,
            "cert": cert,
        }

    def _with_retries(
        self, request: requests.PreparedRequest, options: dict[str, Any], max_bytes: int
    ) -> Response:
        origin = origin_of(str(request.url))
        attempt = 0
        while True:
            attempt += 1
            pause = 0.2 * attempt * random.uniform(1, 2)
            try:
                with self._slots:
                    if origin in self._down:
                        raise HttpError(str(self._down[origin]))
                    response = self._once(request, options, max_bytes)
            except Unreachable as error:
                if self._may_retry(attempt, pause):
                    time.sleep(pause)
                    continue
                if origin not in self._answered:  # spare every other request the same wait
                    self._down[origin] = error
                raise
            self._answered.add(origin)
            pause = max(pause, retry_after(response.headers))
            if response.status not in _TRANSIENT or not self._may_retry(attempt, pause):
                return response
            time.sleep(pause)

    def _may_retry(self, attempt: int, pause: float) -> bool:
        return attempt < _ATTEMPTS and pause < min(_LONGEST_PAUSE, self._deadline.remaining / 2)

    def _once(self, request: requests.PreparedRequest, options: dict[str, Any], max_bytes: int) -> Response:
        url = str(request.url)
        if not (left := self._deadline.remaining):
            raise HttpError(f"No time was left to ask {host_of(url)}. Raise this checker's timeout.")
        timeout = (min(_CONNECT_SECONDS, left), min(_READ_SECONDS, left))
        try:
            with self._adapter.send(request, stream=True, timeout=timeout, **options) as answer:
                return Response(
                    url, answer.status_code, answer.headers, read_body(answer, max_bytes, self._deadline)
                )
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            raise explain(url, error) from None


def read_body(answer: requests.Response, max_bytes: int, deadline: Deadline) -> bytes:
    """The unpacked body of a streamed answer, however slowly or endlessly it comes."""
    body = bytearray()
    while len(body) <= max_bytes and (chunk := answer.raw.read1(65536, decode_content=False)):
        body += chunk
        if not deadline.remaining:
            raise TimeoutError
    # By its first bytes, since some servers compress without saying so.
    if len(body) <= max_bytes and body.startswith(b"\x1f\x8b"):
        try:
            body = bytearray(zlib.decompressobj(wbits=31).decompress(body, max_bytes + 1))
        except zlib.error:
            raise HttpError(f"{host_of(answer.url)} sent a damaged answer. Try again later.") from None
    if len(body) > max_bytes:
        raise HttpError(f"{host_of(answer.url)} sent more than {max_bytes} bytes. Check the address.")
    return bytes(body)


def explain(url: str, error: BaseException) -> HttpError:
    """A failure of requests as one short sentence and its remedy."""
    root = error
    while deeper := root.__cause__ or root.__context__:
        root = deeper
    cause = redact(getattr(root, "verify_message", None) or getattr(root, "strerror", None) or str(root))
    host = host_of(url)
    if isinstance(error, requests.exceptions.SSLError):
        return TlsError(
            f"No secure connection to {host}: {cause}. Check its certificate and this host's CAs."
        )
    if isinstance(error, requests.exceptions.ProxyError):
        return Unreachable(f"Cannot reach {host} through the proxy: {cause}. Check the proxy settings.")
    if isinstance(root, TimeoutError):
        cause = "no answer in time"
    return Unreachable(f"Cannot reach {host}: {cause}. Check the network, DNS and any proxy.")


def trusted_cas(from_environment: bool | str) -> bool | str:
    """The system's CA file, where an admin adds a company's own, unless the environment names another."""
    if from_environment is not True:
        return from_environment
    return ssl.get_default_verify_paths().cafile or True


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that a `Retry-After` header asks for; 0 without a usable one."""
    value = headers.get("Retry-After", "").strip()
    try:
        if value.isdecimal():
            return float(value)
        return max((parsedate_to_datetime(value) - datetime.now(timezone.utc)).total_seconds(), 0.0)
    except (TypeError, ValueError, OverflowError):
        return 0.0


def origin_of(url: str) -> str:
    try:
        parts = urlsplit(url)
        return f"{parts.scheme}://{parts.hostname}:{parts.port or (443 if parts.scheme == 'https' else 80)}"
    except ValueError:
        raise HttpError(f"{redact(url)} is not a valid address. Correct it.") from None


def host_of(url: str) -> str:
    """The host and port, without any login."""
    return urlsplit(url).netloc.rpartition("@")[2]


def _redirect_target(response: Response) -> str:
    try:
        target = urljoin(response.url, response.headers["Location"])
    except ValueError:
        target = ""
    if not target.startswith(("https://", f"{urlsplit(response.url).scheme}://")):
        raise HttpError(
            f"{host_of(response.url)} redirects to an insecure or invalid address. Check that server."
        )
    return target
