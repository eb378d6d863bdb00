"""A systemd timer, and how the service of the same name last ran."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from checkers.base import Deadline
from checkers.toolkit.systemctl import Properties, show

BOOTED = "run/systemd/system"
"""There while systemd runs a system."""

_OF_TIMERS = ("ActiveState", "NextElapseUSecRealtime", "LastTriggerUSec")
_OF_SERVICES = (
    "LoadState",
    "Result",
    "ExecStart",
    "ExecMainExitTimestamp",
    "ConditionResult",
    "ConditionTimestamp",
)


class Timer(NamedTuple):
    name: str
    active: bool
    next_at: datetime | None = None
    last_at: datetime | None = None
    running: bool = False
    arguments: Sequence[str] = ()
    """Of the service's command."""
    ended_at: datetime | None = None
    """This and the next two tell only of the time since the boot."""
    failed: bool = False
    skipped: bool = False
    """A condition of the service, such as mains power, was not met."""


def read_timers(names: Sequence[str], deadline: Deadline) -> list[Timer]:
    """Raises CheckError."""
    units = [f"{name}.{kind}" for name in names for kind in ("timer", "service")]
    shown = show(units, [*_OF_TIMERS, *_OF_SERVICES], deadline)
    return list(map(_timer, names, shown[::2], shown[1::2]))


def _timer(name: str, timer: Properties, service: Properties) -> Timer:
    argv = re.search(r"argv\[\]=(.*?) ; ", service.get("ExecStart"))
    return Timer(
        name,
        active=timer.get("ActiveState") == "active" and service.get("LoadState") == "loaded",
        next_at=_time(timer.get("NextElapseUSecRealtime")),
        last_at=_time(timer.get("LastTriggerUSec")),
        running=service.get("ActiveState") in ("activating", "deactivating"),
        arguments=argv[1].split()[1:] if argv else (),
        ended_at=_time(service.get("ExecMainExitTimestamp")),
        failed=service.get("Result") not in ("success", ""),
        skipped=service.get("ConditionResult") == "no" and bool(_time(service.get("ConditionTimestamp"))),
    )


def _time(text: str) -> datetime | None:
    """systemctl prints the local time."""
    found = re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", text)
    return datetime.fromisoformat(found[0]).astimezone() if found else None
