"""Sending a message to one Apprise URL. Such a URL is a secret: only `describe` may be shown or logged."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apprise import Apprise


def is_valid(url: str) -> bool:
    return len(_services(url)) == 1


def describe(url: str) -> str:
    """The kind of service alone. Apprise's own masking leaves webhook paths and topics readable."""
    scheme, separator, _ = url.partition("://")
    return f"{scheme}://…" if separator and scheme.isalnum() and len(scheme) < 20 else "…"


def send(url: str, title: str, body: str, attachment: Path | None = None) -> bool:
    """Whether the service took it. The text is plain, and is escaped for a service that takes markup."""
    attach = str(attachment) if attachment else None
    return bool(_services(url).notify(body, title, body_format="text", attach=attach))


def _services(url: str) -> "Apprise":
    from apprise import Apprise  # slow and large, and most receivers never need it

    logging.getLogger("apprise").disabled = True  # it quotes the URLs
    services = Apprise()
    services.add(url)
    return services
