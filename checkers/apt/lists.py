"""The agent's own copy of the package lists, and refreshing it."""

import json
import re
import shutil
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime, timezone
from pathlib import Path

from checkers import CheckError, Result
from checkers.apt.commands import Commands, complaint, messages
from checkers.apt.host import Host, stamp

_FRESH_SECONDS = 3600
_LIST = re.compile(r"_(InRelease|Release|Release\.gpg|Packages(\.(lz4|gz|xz|zst|bz2|lzma))?)$")
_FAILURE = re.compile(r"Failed to fetch|Some index files failed|Skipping acquire of .*(component|misspelt)")
_HARMLESS = re.compile(
    r"Some index files failed|Download is performed unsandboxed|legacy trusted\.gpg|multiple times"
)


@dataclass
class _State:
    host_lists: str = ""
    """The stamp of the host's lists when they were last copied."""
    own_lists: str = ""
    """The stamp of our lists as the last refresh left them."""
    fresh_for: str = ""
    """The stamp of the sources at the last refresh, if that was clean."""
    clean_at: float = 0


def list_files(folder: Path) -> list[Path]:
    """The files that say what can be installed, without translations, icons and the like."""
    try:
        return sorted(path for path in folder.iterdir() if _LIST.search(path.name))
    except OSError:
        return []


def refresh(host: Host, commands: Commands, result: Result, *, always: bool) -> None:
    """Bring our lists up to date, unless they are. A failure goes into `result`, and what works is kept."""
    lists, record = commands.folder / "lists", commands.folder / "refresh.json"
    state = _State()
    with suppress(OSError, ValueError, TypeError):
        state = _State(**json.loads(record.read_text()))
    theirs, config = stamp(list_files(host.lists)), stamp(host.sources + host.other_config)
    fresh = 0 <= time.time() - state.clean_at < _FRESH_SECONDS and theirs == state.host_lists
    intact = state.own_lists == stamp(list_files(lists))
    if always or not (fresh and intact and state.fresh_for == config):
        record.write_text(json.dumps(asdict(_State(clean_at=state.clean_at))))  # in case we are killed midway
        if not intact:  # apt keeps a list that a power cut emptied for as long as its Release file stays
            shutil.rmtree(lists, ignore_errors=True)
        if theirs != state.host_lists or not list_files(lists):
            _copy_lists(host.lists, lists)
        failures = _update(commands)
        ours = stamp(list_files(lists))
        if failures:
            state = _State(theirs, ours, "", state.clean_at)
            result.errors += [*failures, _remedy(state.clean_at)]
        else:
            state = _State(theirs, ours, config, time.time())
        record.write_text(json.dumps(asdict(state)))
    if state.fresh_for:
        result.notes.append("lists refreshed within the hour")


def _copy_lists(theirs: Path, ours: Path) -> None:
    """Start from the host's lists.

    apt compares a new Release file with the one it has, so this way a changed Origin or Codename
    passes here exactly when the admin has accepted it there. It also spares the first download.
    """
    if files := list_files(theirs):
        shutil.rmtree(ours, ignore_errors=True)
    (ours / "partial").mkdir(parents=True, exist_ok=True)
    try:
        for file in files:
            with suppress(FileNotFoundError, PermissionError):  # apt fetches what we lack
                shutil.copy2(file, ours / file.name)
    except OSError:  # apt would take a list that is cut short for a whole one
        shutil.rmtree(ours, ignore_errors=True)
        raise


def _update(commands: Commands) -> list[str]:
    deadline = commands.deadline.part(0.8)
    configured = commands.run("apt-config", "dump", "--format", "%f%n").stdout.lower().split()
    unless_configured = {
        "Acquire::Retries": "1",
        # Short enough that apt itself gives up on a silent source, and names it, before our deadline.
        "Acquire::http::Timeout": str(max(1, min(30, int(deadline.remaining / 5)))),
    }
    options = {
        "APT::Update::Error-Mode": "any",  # or apt exits 0 when a source is unreachable
        "pkgCacheFile::Generate": "false",
        **{f"{target}::DefaultEnabled": "false" for target in configured if _is_other_target(target)},
        **{key: value for key, value in unless_configured.items() if key.lower() not in configured},
    }
    try:
        output = commands.run("apt-get", "update", "-q", options=options, deadline=deadline)
    except CheckError as error:
        return [f"Refreshing the package lists failed: {error}"]
    said = messages(output)
    if not output.code and not any(map(_FAILURE.search, said)):
        return []
    return [line for line in said if not _HARMLESS.search(line)] or [f"apt-get update: {complaint(output)}."]


def _is_other_target(key: str) -> bool:
    return (
        key.startswith("acquire::indextargets::") and key.count("::") == 3 and not key.endswith("::packages")
    )


def _remedy(clean_at: float) -> str:
    day = datetime.fromtimestamp(clean_at, timezone.utc).date()
    since = f"The last clean refresh was on {day}" if clean_at else "No refresh has been clean yet"
    return (
        f"{since}, so updates may be missing. Run `sudo apt update`, and repair, accept or remove the source "
        "that it names. A source with a login needs the agent to run as root."
    )
