"""The one way to start a child process: a deadline, a fixed locale, no token, and stderr kept apart."""

import contextlib
import errno
import os
import selectors
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from checkers.base import CheckError, Deadline
from checkers.toolkit.files import unnamed_file
from protocol.text import shorten

_MAX_OUTPUT = 64 * 1024 * 1024
_WITHHELD = ("UPDATE_AGENT_TOKEN", "CREDENTIALS_DIRECTORY", "LANGUAGE")


class User(NamedTuple):
    uid: int
    gid: int


class Output(NamedTuple):
    code: int
    stdout: str
    stderr: str

    @property
    def complaint(self) -> str:
        """The end of what the program said on failing, for an error message."""
        lines = (self.stderr.strip() or self.stdout.strip()).splitlines()
        ending = f"signal {-self.code}" if self.code < 0 else f"exit status {self.code}"
        return shorten(" ".join(line.strip() for line in lines[-3:]), 500) or ending


def run(
    command: Sequence[str | Path],
    deadline: Deadline,
    *,
    env: Mapping[str, str] | None = None,
    inherit_env: bool = True,
    stdin: str = "",
    cwd: str | Path = "/",
    user: User | None = None,
) -> Output:
    """Run a program to its end, whatever its exit status.

    Raises CheckError when it cannot start, outlasts the deadline or floods its output.
    `env` is added to the agent's environment, or to a bare PATH without `inherit_env`.
    """
    inherited = os.environ if inherit_env else {"PATH": os.defpath}
    environment = {key: value for key, value in inherited.items() if key not in _WITHHELD}
    # A file, because a pipe would block on a child that does not read.
    with open(unnamed_file(stdin.encode()), "rb") as given:
        try:
            child = subprocess.Popen(
                command,
                stdin=given,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env={**environment, "LC_ALL": "C.UTF-8", **(env or {})},
                cwd=cwd,
                user=user.uid if user else None,
                group=user.gid if user else None,
                extra_groups=[] if user else None,
                start_new_session=True,
            )
        except OSError as error:
            remedy = (
                "A script must start with a line such as #!/bin/sh"
                if error.errno == errno.ENOEXEC
                else "Check that it is installed and may be run"
            )
            raise CheckError(f"Cannot run {command[0]}: {error.strerror}. {remedy}.") from error
    with child:
        try:
            stdout, stderr = _collect(child, Path(command[0]).name, deadline)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
    return Output(child.returncode, stdout.decode(errors="replace"), stderr.decode(errors="replace"))


def _collect(child: subprocess.Popen[bytes], name: str, deadline: Deadline) -> list[bytearray]:
    late = CheckError(f"{name} did not finish in time. If it is only slow, raise this checker's timeout.")
    streams = [bytearray(), bytearray()]
    with selectors.DefaultSelector() as selector:
        for pipe, stream in zip((child.stdout, child.stderr), streams, strict=True):
            assert pipe
            selector.register(pipe, selectors.EVENT_READ, stream)
        while selector.get_map():
            ended = child.poll() is not None
            if not deadline.remaining:
                raise late
            ready = selector.select(0 if ended else min(deadline.remaining, 0.1))
            if ended and not ready:  # something that it left behind holds the pipes open
                break
            for key, _ in ready:
                if chunk := os.read(key.fd, 65536):
                    key.data.extend(chunk)
                else:
                    selector.unregister(key.fileobj)
                if len(key.data) > _MAX_OUTPUT:
                    raise CheckError(f"{name} printed more than {_MAX_OUTPUT >> 20} MiB and was stopped.")
    try:
        child.wait(deadline.remaining)
    except subprocess.TimeoutExpired:
        raise late from None
    return streams
