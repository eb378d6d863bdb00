"""What both versions of dnf are given, and the errors that they share."""

from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Deadline
from protocol.text import redact, shorten


class Job(NamedTuple):
    program: str
    root: Path
    private: Path
    metadata: Path
    scratch: Path
    release: str
    """For $releasever, where no installed package provides it."""
    deadline: Deadline

    @property
    def patience(self) -> int:
        """Seconds to wait on a silent server. dnf tries four times, and the others must get their turn."""
        return max(1, min(30, int(self.deadline.remaining / 10)))

    @property
    def env(self) -> dict[str, str]:
        return {"TMPDIR": str(self.scratch)}

    def no_repository(self) -> CheckError:
        return CheckError(f"No repository is enabled in {self.root / 'etc/yum.repos.d'}. Enable or add one.")


def skipped(repository: str, cause: str) -> str:
    cause = redact(" ".join(cause.split()))
    if any(word in cause.lower() for word in ("gpg", "pgp", "signature")):
        remedy = "If you trust its key, accept it with: sudo dnf makecache"
    else:
        remedy = "Repair or disable it."
    return f"Repository {repository} was skipped: {shorten(cause, 400).rstrip('.')}. {remedy}"
