"""Running checkers side by side, so that whatever one of them does is that one's error only."""

import importlib
import logging
import os
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache as once
from functools import partial
from pathlib import Path

from agent.checking.entry import checked_entry, failed_entry
from agent.checking.isolation import Died, Finding, OnlyFound, Outcome, Show, Task, TimedOut, run_isolated
from agent.checking.plan import Planner
from agent.config.loading import Config, Configured
from agent.config.settings import CoreSettings
from agent.host import folders
from agent.host.lock import locked
from checkers import Applies, Checker, CheckError, Context, Deadline, ProjectChecker
from checkers.toolkit.projects.search import Search
from protocol.duration import format_duration
from protocol.text import plural

log = logging.getLogger(__name__)

Progress = Callable[[], AbstractContextManager[Show]]

_GRACE_SECONDS = 2  # after its deadline, for a checker to hand in what it has


def run_checkers(
    config: Config,
    names: Iterable[str],
    progress: Progress,
    *,
    check: bool = True,
    security_hints: bool = False,
    planner: Planner | None = None,
) -> dict[str, Finding]:
    """A finding for each name, in order. Without `check`, only a failure gives an entry."""
    chosen = {name: config.checker(name) for name in names}
    ready = {name: one for name, one in chosen.items() if isinstance(one, Configured)}
    markers = {
        name: one.checker.marker for name, one in ready.items() if issubclass(one.checker, ProjectChecker)
    }
    with _cache_folder() as cache, closing(Search(config.core.search, markers)) as search, progress() as show:
        entry = partial(checked_entry, security_hint=security_hints, planner=planner)
        work = partial(_work, core=config.core, search=search, check=check, entry=entry)
        outcomes = run_isolated(_tasks(ready, cache, work), show)
    return {
        name: _finding(name, configured, outcomes[name])
        if isinstance(configured, Configured)
        else failed_entry(name, str(configured))
        for name, configured in chosen.items()
    }


def _tasks(
    ready: dict[str, Configured], cache: Path, work: Callable[[Configured, Path], Finding]
) -> Iterator[tuple[str, Task]]:
    """Imports once, before their workers fork, what several would each spend time on.
    The others are at work meanwhile.

    Only a worker can tell whether its checker applies, but one that has run here has a cache folder.
    """
    known = (one.checker for name, one in ready.items() if os.path.isdir(cache / name))
    wanted = Counter(module for checker in known for module in checker.preload)
    for name, one in sorted(ready.items(), key=lambda item: bool(item[1].checker.preload)):
        for module in (module for module in one.checker.preload if wanted[module] > 1):
            with suppress(Exception):  # each of them will report it
                importlib.import_module(module)
        seconds = one.settings.timeout.total_seconds() + _GRACE_SECONDS
        yield name, Task(partial(work, one, cache / name), seconds)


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


def _work(
    configured: Configured,
    cache: Path,
    core: CoreSettings,
    search: Search,
    check: bool,
    entry: Callable[..., Finding],
) -> Finding:
    """Runs in the checker's own process."""
    name = configured.checker.name
    deadline = Deadline(configured.settings.timeout)
    found = once(partial(search.found, name, deadline))
    context = Context(deadline, cache, core.inventory, found, core.check_found)
    try:
        checker = configured.checker(configured.settings, context)
        applies, reason = _applies(checker)
        if check and not applies and _has_found(checker):
            return OnlyFound(reason=reason, entry=checked_entry(checker, (), only_found=True))
        if not (applies and check):
            return Applies(applies, reason)
        with _alone_in(context):
            return entry(checker, core.ignore)
    except CheckError as error:
        return failed_entry(name, str(error))
    except BaseException as error:
        return failed_entry(name, _describe_crash(error))


def _applies(checker: Checker) -> Applies:
    applies, reason = checker.applies()
    context = checker.context
    searches = isinstance(checker, ProjectChecker) and (context.inventory or context.check_found)
    if applies or not searches or not (projects := context.found().projects):
        return Applies(bool(applies), str(reason))
    found = f"the search found {plural(len(projects), 'project')}"
    return Applies(True, found) if context.check_found else Applies(False, f"{reason}; {found} to inventory")


def _has_found(checker: Checker) -> bool:
    return isinstance(checker, ProjectChecker) and checker.context.inventory and any(checker.context.found())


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
    return outcome
