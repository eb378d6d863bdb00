"""A subclass of a URL's Apprise plugin: it skips those who have the message, and notes who takes it."""

import hashlib
from collections.abc import Callable, Sequence
from email.utils import formataddr
from typing import Any

from apprise import Apprise, NotifyBase
from apprise.plugins import url_to_dict
from apprise.plugins.email import NotifyEmail
from apprise.utils.parse import parse_urls

from server_stub.notify import WHOLE_URL


class Tracked(NotifyBase):
    """A plugin calls `is_delivered` before each address or channel, and `mark_delivered` once it has it."""

    def __init__(self, skip: Sequence[str], on_taken: Callable[[], None], **options: Any) -> None:
        super().__init__(**options)  # type: ignore[no-untyped-call]
        self._skip, self._on_taken = skip, on_taken
        self.took: set[str] = set()
        self.current_recipient = WHOLE_URL

    def is_delivered(self, key: Any, per_message: bool = False) -> bool:
        self.current_recipient = self._recipient_of(key)
        return self.current_recipient in self._skip or super().is_delivered(key, per_message)

    def mark_delivered(self, key: Any, per_message: bool = False) -> None:
        super().mark_delivered(key, per_message)
        self.took |= {self._recipient_of(key)} - {WHOLE_URL}
        self._on_taken()

    def _recipient_of(self, key: Any) -> str:
        """A bare object is Apprise's key for the message as a whole."""
        return WHOLE_URL if type(key) is object else _hash("target", key)


class TrackedMail(Tracked, NotifyEmail):
    """Cc and Bcc addresses get mails of their own, since Apprise fails a whole mail if one is refused."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        names: dict[str, Any] = self.names
        if cc := sorted(formataddr((names[to], to)) for to in self.cc - self.bcc):
            self.headers["Cc"] = ", ".join(cc)
        direct = {to.lower(): (name, to) for name, to in self.targets}
        copies = {to.lower(): (names[to], to) for to in self.cc | self.bcc if to.lower() not in direct}
        self.targets, self.cc, self.bcc = [*direct.values(), *copies.values()], set(), set()
        # Ledgers know a Cc or Bcc address together with its display name.
        self._named = {to: formataddr((name, to)) for name, to in copies.values()}

    def _recipient_of(self, key: Any) -> str:
        return _hash("address", self._named.get(key, key).lower()) if isinstance(key, str) else WHOLE_URL


def load(url: str, skip: Sequence[str], on_taken: Callable[[], None]) -> Any:
    plugin = type(Apprise(url)[0])
    tracked = TrackedMail if issubclass(plugin, NotifyEmail) else Tracked
    subclass = type(plugin.__name__, (tracked, plugin), {})
    return subclass(skip=skip, on_taken=on_taken, **url_to_dict(parse_urls(url)[0]))


def _hash(kind: str, recipient: object) -> str:
    """Ledgers store this, so a change would repeat alerts."""
    return hashlib.sha256(ascii((kind, recipient)).encode()).hexdigest()[:16]
