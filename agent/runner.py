"""Running checkers side by side, so that whatever one of them does is that one's error only."""

import importlib
import json
import logging
import os
import tempfile
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from agent import folders
from agent.config import Config, Configured
from agent.entry import checked_entry, failed_entry
from agent.isolation import Died, Outcome, Task, TimedOut, run_isolated
from agent.lock import locked
from agent.progress import progress_line
from agent.settings import Ignore
from checkers import Applies, CheckError, Context, Deadline
from protocol import CheckerResult
from protocol.duration import format_duration

log = logging.getLogger(__name__)

Finding = CheckerResult | Applies
"""A checker's entry, or else its answer on whether it applies."""

_GRACE_SECONDS = 2  # after its deadline, for a checker to hand in what it has


def run_checkers(config: Config, names: Iterable[str], *, check: bool = True) -> dict[str, Finding]:
    """A finding for each name, in order. Without `check`, only a failure gives an entry."""
    chosen = {name: config.checker(name) for name in names}
    with _cache_folder() as cache, progress_line() as show:
        _share_http(chosen.values(), cache)
        tasks = {
            name: Task(
                partial(_work, configured, cache / name, config.core.ignore, check),
                configured.settings.timeout.total_seconds() + _GRACE_SECONDS,
            )
            for name, configured in chosen.items()
            if isinstance(configured, Configured)
        }
        outcomes = run_isolated(tasks, show)
    return {
        name: _finding(name, configured, outcomes[name])
        if isinstance(configured, Configured)
        else failed_entry(name, str(configured))
        for name, configured in chosen.items()
    }


def _share_http(chosen: Iterable[Configured | CheckError], cache: Path) -> None:
    """Import the HTTP libraries once, before forking, where several workers would each spend 40 ms on them.

    Only a worker can tell whether its checker applies, but one that has run here has a cache folder.
    """
    checkers = [configured.checker for configured in chosen if isinstance(configured, Configured)]
    if sum(checker._uses_http and os.path.isdir(cache / checker.name) for checker in checkers) > 1:
        with suppress(ImportError):  # each of them will report it
            importlib.import_module("checkers.http")


@contextmanager
def _cache_folder() -> Iterator[Path]:
    folder = folders.cache_dir()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK):
        yield folder
        return
    log.warning("Cannot write to %s, so this run starts with no cache. Set UPDATE_AGENT_CACHE_DIR.", folder)
    with tempfile.TemporaryDirectory(prefix="update-agent-") as temporary:
        yield Path(temporary)


def _work(configured: Configured, cache: Path, rules: Sequence[Ignore], check: bool) -> str:
    """Runs in the checker's own process."""
    name = configured.checker.name
    context = Context(Deadline(configured.settings.timeout), cache)
    try:
        checker = configured.checker(configured.settings, context)
        applies, reason = checker.applies()
        if not (applies and check):
            return json.dumps([bool(applies), str(reason)])
        with _alone_in(context):
            entry = checked_entry(checker, rules)
    except CheckError as error:
        entry = failed_entry(name, str(error))
    except BaseException as error:
        entry = failed_entry(name, _describe_crash(error))
    return entry.model_dump_json()


@contextmanager
def _alone_in(context: Context) -> Iterator[None]:
    try:
        folder = context.cache_dir()
    except CheckError:  # on a full disk, a checker that needs no cache can still work
        yield
        return
    with locked(folder, context.deadline) as held:
        if not held:
            raise CheckError("Another run of the agent was still busy with this check. Try again later.")
        yield


def _describe_crash(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check that path, its permissions and the free space."
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"The checker crashed at {Path(frame.filename).name}:{frame.lineno} with "
        f"{type(error).__name__}: {error}. Tell its author."
    )


def _finding(name: str, configured: Configured, outcome: Outcome) -> Finding:
    if isinstance(outcome, TimedOut):
        limit = format_duration(configured.settings.timeout)
        return failed_entry(name, f"Timed out after {limit}. If it is only slow, raise [{name}] timeout.")
    if isinstance(outcome, Died):
        return failed_entry(
            name, f"The checker's process died ({outcome.how}). Check the system log and memory."
        )
    if outcome.startswith("["):
        return Applies(*json.loads(outcome))
    return CheckerResult.model_validate_json(outcome)
