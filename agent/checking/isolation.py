"""Running tasks side by side, each in a forked process.

A thread could not be stopped at its deadline, and a crash in it would end the whole run.
"""

import contextlib
import gc
import os
import select
import signal
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from pydantic import BaseModel, TypeAdapter

from agent.checking.entry import Entry
from agent.host.children import adopt_orphans, children, end_children, signal_when_parent_dies
from checkers import Applies
from protocol import CheckerResult


class OnlyFound(BaseModel):
    """The entry of a checker that does not apply, with what the search found. It has checked nothing."""

    reason: str
    entry: CheckerResult


Finding = Entry | OnlyFound | Applies
"""A checker's entry, or else its answer on whether it applies."""

Show = Callable[[Iterable[str]], None]

_AS_JSON = TypeAdapter[Finding](Finding)


class Task(NamedTuple):
    work: Callable[[], Finding]
    seconds: float


class TimedOut:
    pass


class Died(NamedTuple):
    how: str


Outcome = Finding | TimedOut | Died


@dataclass
class _Worker:
    pid: int
    pipe: int
    kill_at: float
    received: bytearray = field(default_factory=bytearray)

    def outcome(self) -> Outcome | None:
        """None while it is still at work."""
        ended = os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        with contextlib.suppress(BlockingIOError):
            while chunk := os.read(self.pipe, 1 << 20):
                self.received += chunk
        if self.received.endswith(b"\n"):
            return _AS_JSON.validate_json(self.received)
        if ended and ended.si_code == os.CLD_EXITED:
            return Died(f"exit status {ended.si_status}")
        if ended:
            return Died(f"signal {ended.si_status}, {signal.strsignal(ended.si_status)}")
        return TimedOut() if time.monotonic() >= self.kill_at else None


def run_isolated(tasks: Iterable[tuple[str, Task]], waiting_for: Show) -> dict[str, Outcome]:
    """Every task's outcome. No process that a task started is left, even when this is interrupted."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # ignored by whoever started us, it hides every exit status
    adopt_orphans()
    unrelated = children()
    workers: dict[str, _Worker] = {}
    outcomes: dict[str, Outcome] = {}
    try:
        for name, task in tasks:
            try:
                workers[name] = _start(task)
            except OSError as error:
                outcomes[name] = Died(f"it could not start: {error.strerror}")
        while busy := {name: worker for name, worker in workers.items() if name not in outcomes}:
            waiting_for(busy)
            select.select([worker.pipe for worker in busy.values()], [], [], 0.1)
            for name, worker in busy.items():
                if (outcome := worker.outcome()) is not None:
                    outcomes[name] = outcome
                    os.kill(worker.pid, signal.SIGKILL)
    finally:
        end_children({worker.pid for worker in workers.values()}, spare=unrelated)
        for worker in workers.values():
            os.close(worker.pipe)
    return outcomes


def _start(task: Task) -> _Worker:
    gc.freeze()  # or the worker would walk, and so copy, all that is imported
    sys.stdout.flush()
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        _work(task, writing)
    os.close(writing)
    os.set_blocking(reading, False)
    return _Worker(pid, reading, time.monotonic() + task.seconds)


def _work(task: Task, pipe: int) -> NoReturn:
    try:
        os.setsid()  # Ctrl-C is for the agent, which then ends its workers
        signal.signal(signal.SIGTERM, _leave)
        signal_when_parent_dies(signal.SIGTERM)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)  # a stray print must not spoil the report on stdout
        line = _AS_JSON.dump_json(task.work())
        with open(pipe, "wb") as answer:
            answer.write(line + b"\n")
    finally:
        os._exit(1)


def _leave(*_: object) -> NoReturn:
    adopt_orphans()
    end_children()
    os._exit(128 + signal.SIGTERM)
