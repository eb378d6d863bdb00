"""Sending a message to one Apprise URL. Such a URL is a secret: only `describe` may be shown or logged."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from protocol.text import shorten

if TYPE_CHECKING:
    from apprise import Apprise


def is_valid(url: str) -> bool:
    return len(_services(url)) == 1


def describe(url: str) -> str:
    """The kind of service alone. Apprise's own masking leaves webhook paths and topics readable."""
    scheme, separator, _ = url.partition("://")
    return f"{scheme}://…" if separator and scheme.isalnum() and len(scheme) < 20 else "…"


def names(urls: Sequence[str]) -> list[str]:
    """What may be shown of each URL: its kind of service and its place in the list."""
    return [f"{describe(url)} ({number})" for number, url in enumerate(urls, 1)]


def send(url: str, title: str, body: str, attachment: Path | None = None) -> bool:
    """Whether the service took it. The text is plain, and is escaped for a service that takes markup."""
    attach = str(attachment) if attachment else None
    services = _services(url)
    # A chat service would refuse a longer message each time it is tried.
    longest = min((service.body_maxlen for service in services), default=len(body))
    return bool(services.notify(shorten(body, longest), title, body_format="text", attach=attach))


def _services(url: str) -> "Apprise":
    from apprise import Apprise  # slow and large, and most receivers never need it

    logging.getLogger("apprise").disabled = True  # it quotes the URLs
    services = Apprise()
    services.add(url)
    return services
