"""Judging the host's own lists, for `refresh = "never"`."""

import re
import shlex
import time
from datetime import timedelta
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path

from checkers import Result
from checkers.apt.native.commands import Commands, apt_command
from checkers.apt.native.host import Host
from checkers.apt.sources.lists import list_files
from checkers.apt.sources.release_files import ReleaseFiles
from checkers.toolkit.hints import command
from protocol.duration import rough_duration
from protocol.text import some_of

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
    releases = ReleaseFiles(files)
    update, otherwise = apt_command("update"), 'or set [apt] refresh = "auto".'
    if missing := _missing(commands, releases, files):
        result.errors.append(
            f"The host has no package list for {some_of(missing, 5)}. Run `{update}`, {otherwise}"
        )
    for file in releases.damaged():
        result.errors.append(
            f"The list {file.name} is cut short. Run `{command('rm', file)}` and `{update}`, {otherwise}"
        )
    for file, text in releases.texts.items():
        until = re.search(r"^Valid-Until:(.*)", text, re.M) if host.checks_expiry else None
        if until and (date := parsedate_tz(until[1])) and mktime_tz(date) < time.time():
            result.errors.append(
                f"The list {file.name} expired on {until[1].strip()}. Run `{update}`, {otherwise}"
            )


def _missing(commands: Commands, releases: ReleaseFiles, files: list[Path]) -> list[str]:
    """The package lists that the sources call for and the host lacks. apt skips them without a word."""
    wanted = commands.run("apt-get", "update", "--print-uris", options={"pkgCacheFile::Generate": "false"})
    targets = [shlex.split(line)[:2] for line in wanted.stdout.splitlines() if line.startswith("'")]
    missing = []
    for uri, name in targets:
        if not name.endswith("_Packages") or name.endswith("_binary-all_Packages"):
            continue
        if not any(file.name.startswith(name) for file in files) and releases.size_of(name) != 0:
            missing.append(uri.rpartition("/")[0])
    return missing
