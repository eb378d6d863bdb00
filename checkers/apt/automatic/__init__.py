"""unattended-upgrades: whether it runs, what stops it, and which updates it will install.

Its own --dry-run cannot be asked: that takes the lock, downloads everything and writes its stamp.
"""

from checkers import AutomaticUpdates, CheckError, Result
from checkers.apt.automatic import stops
from checkers.apt.automatic.config import Config, Refused
from checkers.apt.automatic.schedule import Schedule
from checkers.apt.automatic.selection import select
from checkers.apt.native.commands import Commands
from checkers.apt.native.host import Host
from checkers.apt.native.versions import Versions
from checkers.apt.sources.system import System

_PROGRAM = "usr/bin/unattended-upgrade"


def add_automatic(
    result: Result, host: Host, commands: Commands, versions: Versions, system: System, *, may_download: bool
) -> None:
    """Sets `automatic_updates`, and each update's `automatic` where it is known. Adds no error."""
    if not (host.root / _PROGRAM).exists():
        result.automatic_updates = AutomaticUpdates(enabled=False)
        return
    try:
        config = Config(commands.deadline)
        schedule = Schedule(config, host, host.root / _PROGRAM, commands.deadline)
        result.automatic_updates = state = schedule.state()
        if not schedule.installs:
            _none_installs(result)
        if not state.enabled:
            return
        stops.raise_if_stopped(config, schedule, host, commands.deadline)
        allowed = config.allowed(versions.archives)
        selection = select(config, allowed, host, commands, versions, may_download=may_download)
    except Refused as refusal:
        state.failure = str(refusal)
        _none_installs(result)
    except CheckError as error:
        result.notes.append(f"automatic updates unknown ({error})")
    else:
        causes = " ".join(stops.partial(config, allowed, system, selection, result))
        state.failure = causes or stops.of_the_last_run(config, schedule, host.root)
        if causes or not state.failure:  # otherwise nothing says whether the next run will fare better
            for update in result.updates:
                update.automatic = selection.installs(update)


def _none_installs(result: Result) -> None:
    for update in result.updates:
        update.automatic = False
