"""Asking systemd about its units."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from checkers.base import CheckError, Deadline
from checkers.toolkit.process import run


@dataclass(frozen=True)
class Properties:
    """Of one unit, as `systemctl show` prints them."""

    text: str

    def every(self, name: str) -> list[str]:
        return re.findall(rf"^{name}=(.*)", self.text, re.M)

    def get(self, name: str) -> str:
        return next(reversed(self.every(name)), "")

    def listed(self, name: str) -> list[str]:
        """Newer releases of systemd quote a name that has a backslash."""
        return [shlex.split(word)[0] if word[0] == '"' else word for word in self.get(name).split()]

    @property
    def program(self) -> str:
        path = re.match(r"\{ path=(.*?) ; ", self.get("ExecStart"))
        return path[1] if path else ""


def show(units: Sequence[str], properties: Sequence[str], deadline: Deadline) -> list[Properties]:
    """In the order of `units`, which may be patterns. Raises CheckError."""
    done = run(["systemctl", "show", f"--property={','.join(properties)}", "--", *units], deadline)
    if done.code:
        raise CheckError(done.complaint)
    return [Properties(block) for block in done.stdout.strip().split("\n\n") if block]
