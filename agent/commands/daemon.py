"""`agent daemon`: the job on an interval, for a machine without systemd.

Each run has a process of its own, so that no crash or leak outlasts it. There is no thread, since runs fork.
"""

import logging
import os
import random
import signal
import time
import traceback
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import NoReturn

from agent.config.loading import load_config
from agent.config.token import find_token
from agent.errors import UsageError
from agent.host.children import signal_when_parent_dies
from agent.job import Exit, run_job
from protocol.duration import format_duration, parse_duration

log = logging.getLogger(__name__)

_STOPS = {signal.SIGTERM, signal.SIGINT}
_AWAITED = {*_STOPS, signal.SIGCHLD}
_JITTER = 1 / 12  # of the interval, as with the timer
_GRACE_SECONDS = 3
_NAP_SECONDS = 60  # a timeout stands still while the machine is suspended


class _Stop(Exception):
    pass


def run_daemon(named: Path | None, interval: str) -> None:
    """Returns on SIGTERM or Ctrl-C. Raises UsageError for what is wrong from the start."""
    every = _interval(interval)
    config = load_config(named)
    if config.core.server.url:
        find_token(config)
    else:
        log.warning("%s has no [server] url, so the results are only logged.", config.path)
    signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    log.info("Checking now, and then every %s.", format_duration(every))
    with suppress(_Stop):
        while True:
            due = _now() + every.total_seconds() * (1 + random.uniform(0, _JITTER))
            _run_once(named)
            while _now() < due:
                _wait(min(due - _now(), _NAP_SECONDS))
    log.info("Stopped.")


def _interval(text: str) -> timedelta:
    try:
        every = parse_duration(text)
    except ValueError as error:
        raise UsageError(f"--interval: {error}.") from None
    if every < timedelta(seconds=1):
        raise UsageError("--interval must be at least 1s.")
    return every


def _run_once(named: Path | None) -> None:
    try:
        pid = os.fork()
    except OSError as error:
        log.error("Cannot start this run: %s. The next one comes as planned.", error.strerror)
        return
    if pid == 0:
        _job(named)
    try:
        while (status := _wait(_NAP_SECONDS).get(pid)) is None:
            pass
    except _Stop:
        _end(pid)
        raise
    if os.WIFSIGNALED(status):
        cause = signal.strsignal(os.WTERMSIG(status))
        log.error("This run died (%s). The next one comes as planned.", cause)


def _job(named: Path | None) -> NoReturn:
    status: int = Exit.CHECKER_ERROR
    try:
        signal_when_parent_dies(signal.SIGTERM)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _AWAITED)
        status = run_job(load_config(named), None)
    except UsageError as error:
        log.error("%s", error)
    except Exception:
        log.error("This run crashed. The next one comes as planned.\n%s", traceback.format_exc().rstrip())
    finally:
        os._exit(status)


def _wait(seconds: float) -> dict[int, int]:
    """Until a signal comes. Gives the status of each child that ended; as PID 1, orphans are among them."""
    received = signal.sigtimedwait(_AWAITED, max(seconds, 0))
    if received and received.si_signo in _STOPS:
        raise _Stop
    ended = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended[child[0]] = child[1]
    return ended


def _end(pid: int) -> None:
    os.kill(pid, signal.SIGTERM)
    give_up = _now() + _GRACE_SECONDS
    while not os.waitpid(pid, os.WNOHANG)[0]:
        if _now() > give_up:
            os.kill(pid, signal.SIGKILL)
            return
        time.sleep(0.02)


def _now() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)
