"""Pieces of news, and the one message that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from protocol.text import plural, printable, redact, shorten

MOST_NAMED = 10
PRESSING, ROUTINE, GOOD = 0, 1, 2  # how much of a team's allowance must be left for news to make a message


class Message(NamedTuple):
    title: str
    body: str


class News(NamedTuple):
    headline: str
    paragraphs: Sequence[str]
    urgent: bool
    """Otherwise it waits for the follow-up, or for other news that is urgent."""
    events: Sequence[int]
    state: str
    """In which these have then been told."""
    needs: int = PRESSING
    aside: bool = False
    """It stays out of a title that has other news."""


@dataclass
class Machines:
    """Any number of them, of which the first few are remembered."""

    count: int = 0
    first: dict[int, str] = field(default_factory=dict)
    _last: int | None = None

    def add(self, id: int, hostname: str) -> None:
        """One that is added several times in a row counts once."""
        self.count += id != self._last
        self._last = id
        if len(self.first) < MOST_NAMED:
            self.first[id] = one_line(hostname, 80)

    def names(self) -> str:
        more = self.count - len(self.first)
        return ", ".join(self.first.values()) + (f" and {more} more" if more else "")

    def in_short(self) -> str:
        return self.names() if self.count == 1 else plural(self.count, "machine")

    def link(self, base_url: str, list_path: str) -> str:
        only = next(iter(self.first)) if self.count == 1 else 0
        return base_url + (f"/machines/{only}" if only > 0 else list_path)


def one_line(text: str, limit: int) -> str:
    """Of text from a host. `notify` keeps each service from reading it as markup."""
    words = " ".join(text[: 10 * limit].split())
    return shorten(printable(redact(words)), limit)


def compose(news: Sequence[News], now: datetime, *, behind: bool) -> Message:
    """The urgent comes first, since a service may cut a message short. Good news follows the pressing."""
    pressing = any(piece.needs == PRESSING for piece in news)
    news = sorted(news, key=lambda piece: (pressing and piece.needs == GOOD, not piece.urgent))
    paragraphs = [paragraph for piece in news for paragraph in piece.paragraphs]
    paragraphs += ["Matching with the feeds is under way, so more may follow."] * behind
    titled = [piece for piece in news if not piece.aside] or news
    return Message("; ".join(piece.headline for piece in titled), "\n\n".join([*paragraphs, as_of(now)]))


def as_of(now: datetime) -> str:
    """An alert may wait for a service that is down."""
    return f"As of {now:%Y-%m-%d %H:%M} UTC."
