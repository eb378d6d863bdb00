"""Sending through Apprise. Its URLs are secrets: only what `names` gives may be shown or logged.

Apprise runs in a process of its own. It takes 30 MB, and ten times a file's size to mail it, and a
long-lived process would never give that back. URLs go through a pipe, never on the command line.
"""

import json
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any


def names(urls: Sequence[str]) -> list[str]:
    """Each URL's kind of service and its place. Apprise's own masking leaves webhook paths readable."""
    return [f"{_service(url)}… ({number})" for number, url in enumerate(urls, 1)]


def faults_of(urls: Sequence[str], *, with_file: bool = False) -> list[str | None]:
    """For each URL, why nothing could be sent to it."""
    faults: list[str | None] | None = _call("check", urls, with_file) if urls else []
    if faults is None:
        return ["could not be checked, because the receiver cannot run Apprise"] * len(urls)
    return faults


def send(url: str, title: str, body: str, file: Path | None = None) -> bool:
    """Whether the service took it. The text is plain, and is escaped for a service that takes markup."""
    return bool(_call("send", url, title, body, str(file) if file else None))


def _service(url: str) -> str:
    scheme, separator, _ = url.partition("://")
    return scheme + separator if separator and scheme.isalnum() and len(scheme) < 20 else ""


def _call(*task: object) -> Any:
    """None if the process fails. Its stderr is dropped because Apprise's log quotes the URLs."""
    command, home = [sys.executable, "-m", f"{__name__}.child"], Path(__file__).parents[2]
    pipe = subprocess.PIPE
    with (
        suppress(OSError, ValueError),
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, cwd=home) as child,
    ):
        assert child.stdin and child.stdout
        child.stdin.write(json.dumps(task).encode() + b"\n")
        child.stdin.flush()
        return json.loads(child.stdout.readline())
    return None
