"""Waiting until a package manager has finished, so that an upgrade brings one report, after its end."""

import logging
import os
import re
import time
from pathlib import Path

from agent.commands import systemd
from checkers.toolkit.files import is_locked
from checkers.toolkit.stamp import stamp

log = logging.getLogger(__name__)

_QUIET_SECONDS = 10  # bridges the gaps between the package commands of one script
_LONGEST_SECONDS = 1800  # a question that nobody answers must not hold up the timer's reports
_LOCKS = (
    "/var/lib/dpkg/lock-frontend",
    "/var/lib/dpkg/lock",
    "/var/lib/rpm/.rpm.lock",
    "/usr/lib/sysimage/rpm/.rpm.lock",
)
_PACMAN_AT_WORK = "/var/lib/pacman/db.lck"


def wait_until_settled() -> None:
    """Raises UsageError."""
    _wait_for_quiet([Path(path) for path in re.findall(r"PathChanged=(.*)", systemd.shipped(systemd.PATH))])
    # A start would only join a run that is under way, and that one may have looked before the change.
    while systemd.show(systemd.SERVICE, "ActiveState") in ("activating", "deactivating"):
        time.sleep(1)


def _wait_for_quiet(databases: list[Path]) -> None:
    start = last_activity = time.monotonic()
    seen = stamp(databases)
    while time.monotonic() - last_activity < _QUIET_SECONDS:
        if time.monotonic() - start > _LONGEST_SECONDS:
            log.warning("The package manager is still at work. Reporting all the same.")
            return
        time.sleep(1)
        before, seen = seen, stamp(databases)
        if seen != before or any(map(is_locked, _LOCKS)) or os.path.exists(_PACMAN_AT_WORK):
            last_activity = time.monotonic()
