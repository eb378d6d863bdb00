"""A change to the machine, which a dry run tells of and does not make."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from agent.errors import UsageError
from agent.host.atomic import write_atomically
from agent.output.destination import write_output
from protocol.text import printable_lines


class Step(NamedTuple):
    what: str
    """Follows "Would", as in "write /etc/update-agent/token"."""
    action: Callable[[], object]


def writing(path: Path, text: str, mode: int, purpose: str = "") -> Step:
    return Step(f"write {path}{purpose}", partial(_write, path, text, mode))


def removing(path: Path) -> Step:
    return Step(f"remove {path}", partial(path.unlink, missing_ok=True))


def take(steps: Iterable[Step], *, dry_run: bool) -> None:
    """Raises UsageError."""
    for what, action in steps:
        if dry_run:
            say(f"Would {what}")
            continue
        try:
            action()
        except OSError as error:
            raise UsageError(f"Cannot {what}: {error.strerror}. Mend that, and run setup again.") from None
        say(f"Done: {what}")


def say(text: str) -> None:
    write_output(printable_lines(text) + "\n")


def _write(path: Path, text: str, mode: int) -> None:
    path = path.resolve()  # a link into a folder of managed files stays a link
    path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    write_atomically(path, text.encode(), mode)
