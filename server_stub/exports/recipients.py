"""The URLs in `notify`. They are secrets, so a read shows stand-ins, which a replacement may send back."""

from collections.abc import Sequence

from server_stub import notify
from server_stub.problems import Invalid

_UNKNOWN = "is the stand-in for a URL that this export does not have; send the URL itself"


def unmasked(given: Sequence[str], stored: Sequence[str]) -> list[str]:
    """The URLs to store. A fault is named by its place, never by its text."""
    known = dict(zip(notify.names(stored), stored, strict=True))
    new = [url for url in given if url not in known and "…" not in url]
    faults = dict.fromkeys(known) | dict(zip(new, notify.faults_of(new, with_file=True), strict=True))
    errors = {
        f"notify.{place}": [fault] for place, url in enumerate(given) if (fault := faults.get(url, _UNKNOWN))
    }
    if errors:
        raise Invalid(errors)
    return list(dict.fromkeys(known.get(url, url) for url in given))
