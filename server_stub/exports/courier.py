"""Apprise, in a process of its own. It takes 30 MB, and ten times a file's size to mail it, and a
long-lived process would never give that back. URLs go through a pipe, never on the command line."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from server_stub import notify

_DEADLINE_SECONDS = 300


def faults_of(urls: Sequence[str]) -> list[str | None]:
    """For each URL, why a file could not be sent to it."""
    faults: list[str | None] | None = _call("check", *urls) if urls else []
    if faults is None:
        return ["could not be checked, because the receiver cannot run Apprise"] * len(urls)
    return faults


def send(url: str, title: str, body: str, file: Path | None) -> bool:
    """Whether the service took it."""
    return bool(_call("send", url, title, body, str(file) if file else None))


def _call(*task: str | None) -> Any:
    """None if the process fails. Its stderr is dropped because a traceback could quote a URL."""
    command, home = [sys.executable, "-m", __name__], Path(notify.__file__).parents[1]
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


def _check(*urls: str) -> list[str | None]:
    from apprise import Apprise

    def fault(url: str) -> str | None:
        if not (url.isprintable() and notify.is_valid(url)):
            return "must be one Apprise URL, such as mailtos://USER:PASSWORD@example.com?to=audit@example.com"
        # Apprise would report success for the message alone.
        takes_files = getattr(Apprise.instantiate(url), "attachment_support", False)
        return None if takes_files else "is for a service that cannot take a file"

    return [fault(url) for url in urls]


def _send(url: str, title: str, body: str, file: str | None) -> bool:
    return notify.send(url, title, body, Path(file) if file else None)


def _end_with_the_receiver() -> None:
    """What is sent once nobody is left to record it would be sent again."""
    os.read(0, 1)
    os._exit(0)


def _main() -> None:
    for stop in signal.SIGINT, signal.SIGTERM:  # a receiver that is stopping still waits for the answer
        signal.signal(stop, signal.SIG_IGN)
    signal.alarm(_DEADLINE_SECONDS)
    name, *arguments = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_receiver, daemon=True).start()
    print(json.dumps(_send(*arguments) if name == "send" else _check(*arguments)), flush=True)


if __name__ == "__main__":
    _main()
