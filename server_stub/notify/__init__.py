"""Sending through Apprise. Its URLs are secrets: show only what `names` or `recipients` gives.

Apprise runs in a process of its own. It takes 30 MB, and ten times a file's size to mail it, and a
long-lived process would never give that back. URLs go through a pipe, never on the command line.
"""

import json
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from server_stub.children import start_child

WHOLE_URL = ""


@dataclass
class Outcome:
    """True if all have the message. A recipient is the hash of an address or channel, or WHOLE_URL."""

    took: set[str] = field(default_factory=set)
    in_doubt: set[str] = field(default_factory=set)
    """Those to whom it went out, with no answer."""
    cause: str = ""
    detail: str = ""
    """May name addresses, so it is only for someone who has the URL."""

    def __bool__(self) -> bool:
        return WHOLE_URL in self.took


def names(urls: Sequence[str]) -> list[str]:
    """Each URL's kind of service and its place. Apprise's own masking leaves webhook paths readable."""
    return [f"{_service(url)}… ({number})" for number, url in enumerate(urls, 1)]


def recipients(urls: Sequence[str]) -> dict[str, str]:
    """For an admin: each URL's mail addresses, or else its service. Empty if Apprise cannot be run."""
    with suppress(ValueError):
        return dict(zip(urls, _recipients(tuple(urls)) if urls else (), strict=True))
    return {}


@lru_cache(maxsize=16)  # a page must not wait for Apprise each time
def _recipients(urls: tuple[str, ...]) -> list[str]:
    [answer] = _call("recipients", urls)
    return list(answer)


def faults_of(urls: Sequence[str], *, with_file: bool = False) -> list[str | None]:
    """For each URL, why nothing could be sent to it."""
    answers: list[list[str | None]] = list(_call("check", urls, with_file)) if urls else [[]]
    if not answers:
        return ["could not be checked, because the receiver cannot run Apprise"] * len(urls)
    return answers[0]


def send(url: str, title: str, body: str, file: Path | None = None, skip: Sequence[str] = ()) -> Outcome:
    """To all recipients but those in `skip`. The body is plain text, with commands in `markup.FENCE`."""
    outcome = Outcome(cause="the receiver cannot run Apprise")
    for took, in_doubt, cause, detail in _call("send", url, title, body, str(file) if file else None, skip):
        outcome = Outcome(set(took), set(in_doubt), cause, detail)
    return outcome


def _service(url: str) -> str:
    scheme, separator, _ = url.partition("://")
    return scheme + separator if separator and scheme.isalnum() and len(scheme) < 20 else ""


def _call(*task: object) -> Iterator[Any]:
    """What the process prints until it ends. Its stderr is dropped because Apprise's log quotes the URLs."""
    with suppress(OSError, ValueError), start_child(f"{__name__}.child", task, subprocess.DEVNULL) as child:
        assert child.stdout
        yield from map(json.loads, child.stdout)
