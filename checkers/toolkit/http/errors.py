"""What can go wrong with a request, in words for the admin that hold no secret."""

from urllib.parse import urlsplit

import requests

from checkers.base import CheckError
from protocol.text import redact, shorten


class HttpError(CheckError):
    """No usable answer. An answer with an error status is a `Response`, not this."""


class Unreachable(HttpError):
    """No connection, or one that broke or stalled."""


class TlsError(HttpError):
    """The TLS handshake or the certificate check failed."""


class Redirected(HttpError):
    """A posted body was sent on to another host, which only the caller may decide to give it to."""

    def __init__(self, url: str, target: str) -> None:
        super().__init__(f"{host_of(url)} redirects to {host_of(target)}. Configure that address instead.")
        self.target = target


def explain(url: str, error: BaseException) -> HttpError:
    """A failure of requests as one short sentence and its remedy."""
    root = error
    while deeper := root.__cause__ or root.__context__:
        root = deeper
    said = getattr(root, "verify_message", None) or getattr(root, "strerror", None) or str(root)
    cause = shorten(redact(said), 200).strip().rstrip(".")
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


def origin_of(url: str) -> str:
    try:
        parts = urlsplit(url)
        return f"{parts.scheme}://{parts.hostname}:{parts.port or (443 if parts.scheme == 'https' else 80)}"
    except ValueError:
        raise HttpError(f"{redact(url)} is not a valid address. Correct it.") from None


def host_of(url: str) -> str:
    """The host and port, without any login."""
    return urlsplit(url).netloc.rpartition("@")[2]
