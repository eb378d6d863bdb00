"""The URLs in `notify`. They are secrets, so a read shows stand-ins, which a replacement may send back."""

from collections.abc import Sequence

from server_stub import notify
from server_stub.problems import Invalid


def masked(urls: Sequence[str]) -> list[str]:
    """Numbered, so that one of two mail addresses can be removed without knowing the other."""
    return [f"{notify.describe(url)} ({number})" for number, url in enumerate(urls, 1)]


def unmasked(given: Sequence[str], stored: Sequence[str]) -> list[str]:
    """The URLs to store. A fault is named by its place, never by its text."""
    known = dict(zip(masked(stored), stored, strict=True))
    errors = {
        f"notify.{place}": [fault]
        for place, url in enumerate(given)
        if url not in known and (fault := _fault(url))
    }
    if errors:
        raise Invalid(errors)
    return list(dict.fromkeys(known.get(url, url) for url in given))


def _fault(url: str) -> str | None:
    from apprise import Apprise  # slow and large

    if "…" in url:
        return "is the stand-in for a URL that this export does not have; send the URL itself"
    if not (url.isprintable() and notify.is_valid(url)):
        return "must be one Apprise URL, such as mailtos://USER:PASSWORD@example.com?to=audit@example.com"
    # Apprise would report success for the message alone.
    if not getattr(Apprise.instantiate(url), "attachment_support", False):
        return "is for a service that cannot take a file"
    return None
