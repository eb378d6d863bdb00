"""The agent's units, and talking to systemd."""

import os
from datetime import timedelta
from pathlib import Path

from agent.errors import UsageError
from checkers import CheckError, Deadline, Output, run

SERVICE = "update-agent.service"
TIMER = "update-agent.timer"
PATH = "update-agent.path"
SETTLE = "update-agent-settle.service"
UNITS = (TIMER, PATH, SETTLE, SERVICE)

_PATIENCE = timedelta(hours=2)  # starting the service lasts as long as an upgrade and a run


def is_running() -> bool:
    return os.path.isdir("/run/systemd/system")


def shipped(unit: str) -> str:
    """A unit's text, from the wheel or else from the checkout."""
    here = Path(__file__).parents[1]
    folder = here / "units" if (here / "units").is_dir() else here.parent / "systemd"
    return (folder / unit).read_text("utf-8")


def ask(*command: str) -> Output:
    """Run one of systemd's programs, whatever its exit status. Raises UsageError when it cannot run."""
    try:
        return run(command, Deadline(_PATIENCE))
    except CheckError as error:
        raise UsageError(str(error)) from None


def systemctl(*arguments: str) -> str:
    """Raises UsageError."""
    done = ask("systemctl", *arguments)
    if done.code:
        raise UsageError(f"`systemctl {' '.join(arguments)}` failed: {done.complaint}")
    return done.stdout


def show(unit: str, name: str) -> str:
    """One property of a unit. Raises UsageError."""
    return systemctl("show", "--value", f"--property={name}", unit).strip()
