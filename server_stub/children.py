"""Work in a child process, which takes its memory with it. Its task may hold secrets, so it goes by pipe."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def start_child(module: str, task: object, stderr: int | None = None) -> Iterator["subprocess.Popen[bytes]"]:
    command, home, pipe = [sys.executable, "-m", module], Path(__file__).parents[1], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=stderr, cwd=home) as child:
        assert child.stdin
        with suppress(BrokenPipeError):
            child.stdin.write(json.dumps(task).encode() + b"\n")
            child.stdin.flush()
        yield child


def read_task() -> Any:
    """In the child. The receiver gets the same signals to stop, and decides whether to wait for it."""
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.SIG_IGN)
    task = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_receiver, daemon=True).start()
    return task


def _end_with_the_receiver() -> None:
    """What it sent now would go unrecorded and be sent again, and another receiver may have the lock."""
    os.read(0, 1)
    os._exit(0)
