"""One conditional request for a feed. No error quotes an address, which may hold a secret."""

import time
from datetime import timedelta
from email.utils import parsedate_to_datetime
from typing import IO, Any
from urllib.parse import urljoin, urlsplit

import requests
import urllib3

from protocol.text import printable, shorten
from protocol.version import __version__
from server_stub.feeds.formats.files import too_large

SILENCE_SECONDS = 60
DEADLINE_SECONDS = 1800
_CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class NotFetched(Exception):
    def __init__(self, cause: str, status: int = 0, wait: timedelta = timedelta(0)) -> None:
        super().__init__(cause)
        self.status, self.wait = status, wait


def download(
    session: requests.Session,
    url: str,
    file: IO[bytes],
    limit: int,
    conditions: dict[str, str],
    key: str = "",
) -> dict[str, str] | None:
    """Gives the conditions for the next request, or None if the feed has not changed.

    They hold the server's own words, so no clock of ours matters. `key` does not follow a redirect to
    another host or port.
    """

    def authorize(request: Any) -> Any:
        request.headers["Authorization"] = f"Bearer {key}"
        return request

    end = time.monotonic() + DEADLINE_SECONDS
    try:
        with session.get(
            url,
            headers={"User-Agent": f"update-receiver/{__version__}", **conditions},
            auth=authorize if key else None,
            hooks={"response": _check_redirect},
            timeout=SILENCE_SECONDS,
            stream=True,
        ) as answer:
            if answer.status_code == 304 and conditions:
                return None
            if answer.status_code != 200:
                raise NotFetched(
                    f"its server answered {answer.status_code}", answer.status_code, _wait(answer)
                )
            while piece := answer.raw.read1(65_536, decode_content=True):
                if file.tell() + len(piece) > limit:
                    raise too_large(limit)
                if time.monotonic() > end:
                    raise NotFetched(f"it took over {DEADLINE_SECONDS // 60} minutes")
                file.write(piece)
            file.flush()
            told = answer.headers
            return {ask: told[name] for name, ask in _CONDITIONS.items() if 0 < len(told.get(name, "")) < 300}
    except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
        raise NotFetched(_cause(error)) from None


def _check_redirect(answer: requests.Response, **_: object) -> None:
    if answer.is_redirect:
        answer.close()  # or its body, of any size, would be read into memory
        target = urlsplit(urljoin(answer.url, answer.headers["Location"]))
        if target.scheme not in ("https", urlsplit(answer.url).scheme):
            raise NotFetched("its server redirects to an address without HTTPS")


def _wait(answer: requests.Response) -> timedelta:
    """A date in Retry-After is by the server's clock, like the answer's own."""
    asked = answer.headers.get("Retry-After", "").strip()
    try:
        if asked.isdigit():
            return timedelta(seconds=min(int(asked), 10**9))
        return parsedate_to_datetime(asked) - parsedate_to_datetime(answer.headers.get("Date", ""))
    except (ValueError, TypeError, OverflowError):
        return timedelta(0)


def _cause(error: BaseException) -> str:
    if isinstance(error, requests.TooManyRedirects):
        return "its server redirects without end"
    through = "the proxy: " if isinstance(error, requests.exceptions.ProxyError) else ""
    link: BaseException | None = error
    while link:
        if isinstance(link, TimeoutError):
            return f"{through}no answer for {SILENCE_SECONDS} seconds"
        if isinstance(link, OSError) and link.strerror:
            return through + printable(shorten(str(link.strerror), 200))
        link = link.__cause__ or link.__context__
    return f"{through}the answer broke off, or was not valid HTTP"
