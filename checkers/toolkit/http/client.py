"""Asking: redirects, retries, proxies and the bound on parallel requests."""

import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar
from urllib.parse import urljoin, urlsplit

import requests
import urllib3

from checkers.base import Deadline
from checkers.toolkit.http.answer import Response, body_pieces, read_body, retry_after
from checkers.toolkit.http.errors import HttpError, Redirected, Unreachable, explain, host_of, origin_of
from checkers.toolkit.http.tls import TlsAdapter, trusted_cas
from protocol.text import redact
from protocol.version import __version__

Item = TypeVar("Item")
Value = TypeVar("Value")
Consumer = Callable[[Iterator[bytes]], None]
_Send = Callable[..., requests.Response]

MAX_BYTES = 32 * 1024 * 1024
_ATTEMPTS = 3
_REDIRECTS = 20
_CONNECT_SECONDS = 10.0
_LONGEST_PAUSE = 3.0
_BUSY_SECONDS = 15.0
_RETRY_AFTER_SECONDS = 60.0
_LAST_TRY_SECONDS = 10.0  # npm's own pause
_BUSY = {429, *range(502, 600)}  # from 520 on they are a CDN's words for a server that it cannot reach
_LOGINS = ("authorization", "cookie")


class Http:
    """One checker's connections. Safe to use from several threads.

    `silence` is how many seconds a server may send nothing before it is asked anew.
    With `common_name`, a certificate that lists no host names is for the one in its subject, as in Node.js.
    """

    def __init__(
        self, deadline: Deadline, *, parallel: int = 8, silence: float = 30, common_name: bool = False
    ) -> None:
        self._silence, self._common_name = silence, common_name
        self._deadline = deadline
        self._parallel = parallel
        self._slots = threading.BoundedSemaphore(parallel)
        self._adapters: dict[object, TlsAdapter] = {}
        self._session = requests.Session()  # only to read proxies and CA files from the environment
        self._environment: dict[str, Mapping[str, Any]] = {}
        self._down: dict[object, str] = {}
        self._answered: set[object] = set()
        self._stays_busy: set[object] = set()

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
        consume: Consumer | None = None,
        public_data: bool = False,
    ) -> Response:
        """Ask, following redirects and retrying what may pass. Raises HttpError.

        `authorization`, `cert` and `data` go only to the origin of `url`, or to HTTPS on the same host.
        With `public_data`, `data` follows a redirect to any host.
        `verify` may name a CA file. `proxy` overrides the environment's; "" asks for none.
        `consume` takes the body of a 200 in pieces, in place of `Response.body`, anew on each attempt.
        """
        origin_of(url)  # refuses an invalid address
        sent = {"User-Agent": f"update-agent/{__version__}", "Accept-Encoding": "gzip", **(headers or {})}
        if authorization:
            sent["Authorization"] = authorization
        for _ in range(_REDIRECTS + 1):
            request = _prepare(requests.Request(method, url, sent, data=data, params=params))
            send = self._sender(url, verify, cert, proxy)
            exchange = partial(self._exchange, request, send, max_bytes, consume)
            response = self._with_retries(url, proxy, exchange)
            if response.status not in (301, 302, 303, 307, 308) or "Location" not in response.headers:
                return response
            target = _redirect_target(response)
            if response.status == 303 and method != "HEAD":
                method, data = "GET", None
            if not _stays_home(url, target):
                if data and not public_data:
                    raise Redirected(url, target)
                sent, cert = {key: value for key, value in sent.items() if key.lower() not in _LOGINS}, None
            url, params = target, None
        raise HttpError(f"{host_of(url)} redirects without end. Check the address, and any proxy on the way.")

    def _sender(self, url: str, verify: bool | str, cert: tuple[str, str] | None, proxy: str | None) -> _Send:
        origin = origin_of(url)
        if origin not in self._environment:  # slow enough to show on hundreds of requests
            self._environment[origin] = self._session.merge_environment_settings(url, {}, True, True, None)
        environment = self._environment[origin]
        trust = trusted_cas(environment["verify"]) if verify is True else verify, cert
        if trust not in self._adapters:
            adapter = TlsAdapter(*trust, connections=self._parallel, common_name=self._common_name)
            self._adapters.setdefault(trust, adapter)
        proxies = environment["proxies"] if proxy is None else {"all": proxy} if proxy else {}
        return partial(self._adapters[trust].send, stream=True, proxies=proxies)

    def _with_retries(self, url: str, proxy: str | None, exchange: Callable[[], Response]) -> Response:
        route = origin_of(url), proxy
        attempt, waited = 0, 0.0
        while True:
            attempt += 1
            pause = min(0.1 * 2**attempt, _LONGEST_PAUSE) * random.uniform(1, 1.5)
            try:
                with self._slots:
                    if route in self._down:
                        raise Unreachable(self._down[route])
                    response = self._in_time(url, exchange)
            except Unreachable as error:
                if route in self._down or attempt >= _ATTEMPTS or not self._has_time(pause):
                    if route not in self._answered:  # spare every other request the same wait
                        self._down[route] = str(error)
                    raise
            else:
                self._answered.add(route)
                if response.status < 500 and not response.is_transient:
                    return response
                asked = retry_after(response.headers)
                pause = max(pause, asked)
                patient = response.is_transient and route not in self._stays_busy
                if patient and (asked or response.status in _BUSY):
                    again = waited + asked <= (_RETRY_AFTER_SECONDS if asked else _BUSY_SECONDS)
                else:
                    again = attempt < _ATTEMPTS and asked <= _LONGEST_PAUSE
                    if patient and attempt == _ATTEMPTS - 1 and self._has_time(_LAST_TRY_SECONDS):
                        pause = _LAST_TRY_SECONDS
                if not (again and self._has_time(pause)):
                    if response.is_transient:  # as above
                        self._stays_busy.add(route)
                    return response
            time.sleep(pause)
            waited += pause

    def _has_time(self, pause: float) -> bool:
        return pause <= self._deadline.remaining / 2

    def _in_time(self, url: str, exchange: Callable[[], Response]) -> Response:
        """Socket timeouts bound neither a name lookup nor headers that trickle in, so wait from outside."""
        if not self._deadline.remaining:
            raise HttpError(f"No time was left to ask {host_of(url)}. Raise this checker's timeout.")
        outcome: Future[Response] = Future()

        def work() -> None:
            try:
                outcome.set_result(exchange())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        if not wait([outcome], self._deadline.remaining).done:
            raise explain(url, TimeoutError())
        return outcome.result()

    def _exchange(
        self,
        request: requests.PreparedRequest,
        send: _Send,
        max_bytes: int,
        consume: Consumer | None,
    ) -> Response:
        url, left = str(request.url), self._deadline.remaining + 0.1
        timeout = (min(_CONNECT_SECONDS, left), min(self._silence, left))
        try:
            with send(request, timeout=timeout) as answer:
                if consume and answer.status_code == 200:
                    consume(body_pieces(answer, max_bytes, self._deadline))
                    return Response(url, 200, answer.headers, b"")
                body = read_body(answer, min(max_bytes, MAX_BYTES) if consume else max_bytes, self._deadline)
                return Response(url, answer.status_code, answer.headers, body)
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            raise explain(url, error) from None


def _prepare(request: requests.Request) -> requests.PreparedRequest:
    try:
        prepared = request.prepare()
        for value in prepared.headers.values():
            str(value).encode("latin-1")
    except ValueError:  # its message could quote a header, and so a secret
        raise HttpError(
            f"Cannot ask {redact(str(request.url))}: "
            "the address is incomplete, or it or its login holds a character that HTTP forbids. Correct it."
        ) from None
    return prepared


def _stays_home(url: str, target: str) -> bool:
    if origin_of(url) == origin_of(target):
        return True
    old, new = urlsplit(url), urlsplit(target)
    return (old.scheme, new.scheme) == ("http", "https") and old.hostname == new.hostname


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
