"""What both versions of dnf are given, and the errors that they share."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Deadline
from checkers.toolkit.base_packages import no_base_repository
from checkers.toolkit.hints import command
from checkers.toolkit.programs import unwrapped
from checkers.toolkit.sysroot import root_option
from protocol.text import redact, shorten

_GET_REPOSITORY = "Register the system or renew its subscription, or enable the distribution's repository."


class Job(NamedTuple):
    program: str
    root: Path
    private: Path
    metadata: Path
    scratch: Path
    release: str
    """For $releasever, where no installed package provides it."""
    base: set[str]
    """The installed packages by which the distribution's own repository is known."""
    deadline: Deadline

    @property
    def is_dnf5(self) -> bool:
        return Path(self.program).resolve().name == "dnf5"

    @property
    def env(self) -> dict[str, str]:
        return {"TMPDIR": str(self.scratch)}

    def command(self, *words: str) -> str:
        """A line for the admin's shell."""
        return command(unwrapped(Path(self.program).name), *root_option("--installroot", self.root), *words)

    def no_repository(self) -> CheckError:
        return CheckError(f"No repository is enabled in {self.root / 'etc/yum.repos.d'}. {_GET_REPOSITORY}")

    def no_base(self, asked: Iterable[str]) -> str:
        return no_base_repository(self.base, asked, _GET_REPOSITORY)

    def skipped(self, repository: str, cause: str) -> str:
        cause = redact(" ".join(cause.split()))
        if any(word in cause.lower() for word in ("gpg", "pgp", "signature")):
            accept = self.command("makecache", f"--repo={repository}")
            remedy = f"If you trust its key, accept it with: {accept}"
        else:
            remedy = "Repair it, or set enabled=0 in its .repo file."
        return f"Repository {repository} was skipped: {shorten(cause, 400).rstrip('.')}. {remedy}"
