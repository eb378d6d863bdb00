"""Many machines' changes as one short message."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from protocol.text import plural, printable, redact, shorten, some_of
from server_stub.alerts.news import Change, Kind

_HEADINGS: dict[Kind, str] = {
    "security": "New security updates on",
    "stale": "No report from",
    "failing": "A check fails on",
    "recovered": "Recovered:",
}
_PAGES: dict[Kind, str] = {
    "security": "/?status=security",
    "stale": "/?status=stale",
    "failing": "/?status=check_failed",
}
_MOST_PARAGRAPHS = 10  # of each kind
# What chat services turn into a mention or a disguised link, even in plain text.
_ACTIVE = re.compile(r"<(?=[!@#]|\w+:)|@(?=(?:everyone|here|channel|all|room)\b)|\](?=\()", re.I)


class Machine(NamedTuple):
    id: int
    hostname: str


class Message(NamedTuple):
    title: str
    body: str


def inert(text: str) -> str:
    """Text from a host as one line on which no mail or chat program acts."""
    return _ACTIVE.sub("\\g<0>\N{ZERO WIDTH SPACE}", printable(redact(text)))


def compose(news: Mapping[Change, Sequence[Machine]], base_url: str, now: datetime) -> Message:
    """Machines with the same change share a paragraph."""
    titles, paragraphs = [], []
    for kind, heading in _HEADINGS.items():
        groups = sorted(
            (item for item in news.items() if item[0].kind == kind), key=lambda item: -len(item[1])
        )
        if not groups:
            continue
        everyone = list(dict.fromkeys(machine for _, machines in groups for machine in machines))
        titles.append(
            f"{heading} {_names(everyone) if len(everyone) == 1 else plural(len(everyone), 'machine')}"
        )
        for change, machines in groups[:_MOST_PARAGRAPHS]:
            lines = [inert(change.what), inert(change.remedy), _link(kind, machines, base_url)]
            paragraphs.append("\n".join([f"{heading} {_names(machines)}", *lines]))
        if rest := list(
            dict.fromkeys(machine for _, machines in groups[_MOST_PARAGRAPHS:] for machine in machines)
        ):
            paragraphs.append(f"{heading} {_names(rest)}\n{_link(kind, rest, base_url)}")
    return Message("; ".join(titles), "\n\n".join([*paragraphs, as_of(now)]))


def as_of(now: datetime) -> str:
    """An alert may wait for a service that is down."""
    return f"As of {now:%Y-%m-%d %H:%M} UTC."


def _names(machines: Sequence[Machine]) -> str:
    return some_of(inert(shorten(machine.hostname, 80)) for machine in machines)


def _link(kind: Kind, machines: Sequence[Machine], base_url: str) -> str:
    return base_url + (f"/machines/{machines[0].id}" if len(machines) == 1 else _PAGES.get(kind, "/"))
