"""Judging the host's own lists, for `refresh = "never"`."""

import re
import shlex
import time
from datetime import timedelta
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path

from checkers import Result
from checkers.apt.commands import Commands
from checkers.apt.host import Host
from checkers.apt.lists import list_files
from protocol.duration import rough_duration
from protocol.text import some_of

_REMEDY = 'Run `sudo apt update`, or set [apt] refresh = "auto".'
_DAY = timedelta(days=1)


def judge(host: Host, commands: Commands, result: Result) -> None:
    """Note how old the lists are. One that is missing or expired is an error."""
    files = [file for file in list_files(host.lists) if file.exists()]
    if not files:
        return
    # No file's time proves a refresh, but apt gives a list the time at which it was published.
    age = timedelta(seconds=time.time() - max(file.stat().st_mtime for file in files))
    result.notes.append(
        f"the host's newest list is {rough_duration(age) if age >= _DAY else 'under a day'} old"
    )
    releases = {file: file.read_text(errors="replace") for file in files if file.name.endswith("Release")}
    if missing := _missing(commands, host.lists, files):
        result.errors.append(f"The host has no package list for {some_of(missing, 5)}. {_REMEDY}")
    for file, text in releases.items():
        until = re.search(r"^Valid-Until:(.*)", text, re.M) if host.checks_expiry else None
        if until and (date := parsedate_tz(until[1])) and mktime_tz(date) < time.time():
            result.errors.append(f"The list {file.name} expired on {until[1].strip()}. {_REMEDY}")


def _missing(commands: Commands, lists: Path, files: list[Path]) -> list[str]:
    """The package lists that the sources call for and the host lacks. apt skips them without a word."""
    wanted = commands.run("apt-get", "update", "--print-uris", options={"pkgCacheFile::Generate": "false"})
    targets = [shlex.split(line)[:2] for line in wanted.stdout.splitlines() if line.startswith("'")]
    prefixes = [name.removesuffix("InRelease") for _, name in targets if name.endswith("_InRelease")]
    missing = []
    for uri, name in targets:
        if not name.endswith("_Packages") or name.endswith("_binary-all_Packages"):
            continue
        prefix = max((prefix for prefix in prefixes if name.startswith(prefix)), key=len, default="")
        if not any(file.name.startswith(name) for file in files) and _is_offered(lists, prefix, name):
            missing.append(uri.rpartition("/")[0])
    return missing


def _is_offered(lists: Path, prefix: str, name: str) -> bool:
    """False where the source's Release file shows the list to be empty or not to exist."""
    for release in (lists / f"{prefix}InRelease", lists / f"{prefix}Release"):
        if release.exists():
            path = re.escape(name.removeprefix(prefix).replace("_", "/"))
            return bool(re.search(rf"^ \w+ +[1-9]\d* {path}$", release.read_text(errors="replace"), re.M))
    return True
