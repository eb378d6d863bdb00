"""The agent's own copy of the package lists, and refreshing it."""

import json
import re
import shutil
import time
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Deadline, Result
from checkers.apt.native.commands import Commands, apt_command, complaint, messages
from checkers.apt.native.host import Host
from checkers.apt.sources.release_files import ReleaseFiles
from checkers.toolkit.stamp import stamp

_FRESH_SECONDS = 3600
_LIST = re.compile(r"_(InRelease|Release|Release\.gpg|Packages(\.(lz4|gz|xz|zst|bz2|lzma))?)$")
_FAILURE = re.compile(r"Failed to fetch|Some index files failed|Skipping acquire of .*(component|misspelt)")
_HARMLESS = re.compile(
    r"Some index files failed|Download is performed unsandboxed|legacy trusted\.gpg|multiple times"
)


class _State(NamedTuple):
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
    theirs, config = stamp(list_files(host.lists)), stamp(host.sources + host.settings + host.other_config)
    fresh = 0 <= time.time() - state.clean_at < _FRESH_SECONDS and theirs == state.host_lists
    intact = state.own_lists == stamp(list_files(lists))
    if always or not (fresh and intact and state.fresh_for == config):
        record.write_text(json.dumps(_State(clean_at=state.clean_at)._asdict()))  # we may be killed midway
        if not intact:  # apt keeps a list that a power cut emptied for as long as its Release file stays
            shutil.rmtree(lists, ignore_errors=True)
        if theirs != state.host_lists or not list_files(lists):
            _copy_lists(host.lists, lists)
        failures = _update(commands, any_release=not list_files(host.lists))
        ours = stamp(list_files(lists))
        if failures:
            state = _State(theirs, ours, "", state.clean_at)
            result.errors += [*failures, _remedy(state.clean_at)]
        else:
            state = _State(theirs, ours, config, time.time())
        record.write_text(json.dumps(state._asdict()))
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
    damaged = ReleaseFiles(files).damaged()
    try:
        for file in (file for file in files if file not in damaged):
            with suppress(FileNotFoundError, PermissionError):  # apt fetches what we lack
                shutil.copy2(file, ours / file.name)
    except OSError:  # apt would take a list that is cut short for a whole one
        shutil.rmtree(ours, ignore_errors=True)
        raise


def _update(commands: Commands, *, any_release: bool) -> list[str]:
    configured = commands.run("apt-config", "dump", "--format", "%f%n").stdout.lower().split()
    options = {
        "APT::Update::Error-Mode": "any",  # or apt exits 0 when a source is unreachable
        "APT::Get::Download": "true",  # or it exits 0 without asking any
        "APT::Get::Print-URIs": "false",
        "pkgCacheFile::Generate": "false",
        **{f"{target}::DefaultEnabled": "false" for target in configured if _is_other_target(target)},
    }
    if any_release:  # the host's apt has no older Release file to miss a name from
        options["Acquire::AllowReleaseInfoChange"] = "true"
    try:
        return _attempt(commands, options, commands.deadline.part(0.65))
    except CheckError as error:
        late = f"Refreshing the package lists failed: {error}"
    # apt has had its own patience. With little, it resumes a slow download or names the silent source.
    deadline = commands.deadline.part(0.6)
    seconds = str(max(1, int(deadline.remaining / 4)))
    hasty = {"Acquire::Retries": "0", "Acquire::http::Timeout": seconds, "Acquire::https::Timeout": seconds}
    try:
        failures = _attempt(commands, {**options, **hasty}, deadline)
    except CheckError:
        return [late]
    return [late, *failures] if failures else []


def _attempt(commands: Commands, options: dict[str, str], deadline: Deadline) -> list[str]:
    output = commands.run("apt-get", "update", options=options, deadline=deadline)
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
        f"{since}, so updates may be missing. Run `{apt_command('update')}`, and repair, accept or remove "
        "the source that it names. A source with a login needs the agent to run as root."
    )
