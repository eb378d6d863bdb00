"""Who has one message, so that it is sent once to each recipient of each URL."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from protocol.text import redact
from server_stub import notify
from server_stub.notify import WHOLE_URL, Outcome

_MOST_DOUBTS = 3
_TOOK = -1
_PASSWORD = re.compile(r"(?<=://)([^:/?]*):[^/?]*@")
UNCONFIRMED = f"it went out {_MOST_DOUBTS} times with no answer, and may have arrived"

# By URL and recipient: _TOOK, or how often it went out with no answer.
Kept = dict[str, dict[str, int]]


class Ledger:
    """`kept` is what `save` was last given, or a list of the hashes of whole URLs that have the message."""

    def __init__(self, urls: Sequence[str], kept: Kept | list[str], save: Callable[[Kept], None]) -> None:
        self._keys = _keys_of(urls)
        self._save = save
        if isinstance(kept, list):
            served = (url for url in urls if _hash(url).startswith(tuple(kept)))
            kept = {self._keys[url]: {WHOLE_URL: _TOOK} for url in served}
        self._kept = dict(kept)
        gone = [key for key in kept if key not in self._keys.values()]
        for key in self._keys.values():
            if key not in kept:  # it may be an earlier URL with another token, or with an address corrected
                earlier = next((old for old in gone if old.split()[0] == key.split()[0]), None)
                self._kept[key] = self._kept.pop(earlier) if earlier else {}
                gone = [old for old in gone if old != earlier]

    def waiting(self) -> list[str]:
        return [url for url in self._keys if WHOLE_URL not in self._settled(url)]

    def unconfirmed(self) -> list[str]:
        """The URLs with a recipient that was given up because it never answered."""
        return [url for url in self._keys if _MOST_DOUBTS in self._of(url).values()]

    def doubts(self, url: str) -> int:
        return max([0, *self._of(url).values()])

    def has_reached_some(self, url: str) -> bool:
        return _TOOK in self._of(url).values()

    def send(self, url: str, title: str, body: str, file: Path | None = None) -> Outcome:
        counts, skip = self._of(url), self._settled(url)
        before = counts.get(WHOLE_URL, 0)
        counts[WHOLE_URL] = before + 1  # stands if the receiver is killed meanwhile
        self._save(self._kept)
        outcome = notify.send(url, title, body, file, skip)
        counts[WHOLE_URL] = before
        counts.update({recipient: counts.get(recipient, 0) + 1 for recipient in outcome.in_doubt})
        counts.update(dict.fromkeys(outcome.took, _TOOK))
        self._save(self._kept)
        return outcome

    def _of(self, url: str) -> dict[str, int]:
        return self._kept[self._keys[url]]

    def _settled(self, url: str) -> list[str]:
        return [recipient for recipient, count in self._of(url).items() if count in (_TOOK, _MOST_DOUBTS)]


def _keys_of(urls: Sequence[str]) -> dict[str, str]:
    """Its service, a hash of the URL without its secrets, and a number among those that are then equal."""
    keys = {}
    seen: Counter[str] = Counter()
    for url in urls:
        service, _, rest = _PASSWORD.sub(r"\1@", url).partition("://")
        key = f"{service.lower().removesuffix('s')} {_hash(redact(rest))[:16]}"
        seen[key] += 1
        keys[url] = f"{key} {seen[key]}"
    return keys


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
