"""What dpkg has installed, and whether it has finished."""

import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from checkers import Deadline
from checkers.apt.native.commands import apt_command
from checkers.apt.native.host import Host
from checkers.apt.native.records import Source, source_of
from checkers.toolkit.files import is_locked
from checkers.toolkit.hints import Script, command
from protocol.text import some_of

# With ^ for the line break, the search would try every character.
_FIELD = re.compile(r"\n(Package|Status|Architecture|Essential|Version|Source|Maintainer): *(.*)")
_KERNEL_TEAMS = ("Debian Kernel Team", "Ubuntu Kernel Team")


class Installed(NamedTuple):
    held: bool
    finished: bool
    needs_reinstall: bool
    essential: bool
    version: str
    source: Source
    kernel_team: bool
    """Whether Debian's or Ubuntu's kernel team maintains it."""


class Database(NamedTuple):
    packages: dict[str, Installed]
    """By name, with `:arch` after that of a foreign architecture."""
    fault: str | None


def read_database(host: Host, deadline: Deadline) -> Database:
    """Waits for a dpkg that is at work, so that its half-way state is not taken for a broken one."""
    while True:
        was_running = is_dpkg_running(host.status)
        packages = _read_status(host)
        unfinished = [name for name, package in packages.items() if not package.finished]
        if not unfinished and not host.has_dpkg_journal():
            return Database(packages, None)
        if not was_running and not is_dpkg_running(host.status):
            return Database(packages, _interruption(packages, unfinished))
        if not deadline.remaining:
            return Database(packages, "dpkg is still installing packages. Check again when it has finished.")
        time.sleep(min(0.5, deadline.remaining))


def _interruption(packages: dict[str, Installed], unfinished: list[str]) -> str:
    which = f" (unfinished: {some_of(unfinished, 5)})" if unfinished else ""
    doubt = ", or is still at work, which only root can tell" if os.geteuid() else ""
    remedy = Script()
    remedy.run(command("dpkg", "--configure", "-a"))
    # dpkg passes over a package whose files are only partly there.
    if partial := [name for name in unfinished if packages[name].needs_reinstall]:
        remedy.run(apt_command("install", "--reinstall", *partial))
    return f"A dpkg run was interrupted{which}{doubt}. Run `{remedy.text()}`."


def _read_status(host: Host) -> dict[str, Installed]:
    packages = {}
    for stanza in host.status.read_bytes().split(b"\n\n"):
        fields = dict(_FIELD.findall("\n" + stanza.decode(errors="replace")))
        status = fields.get("Status", "").split()
        if len(status) != 3 or "Package" not in fields or status[2] in ("not-installed", "config-files"):
            continue
        name, architecture = fields["Package"], fields.get("Architecture", "all")
        full_name = name if architecture in ("all", host.architecture) else f"{name}:{architecture}"
        packages[full_name] = Installed(
            held=status[0] == "hold",
            finished=status[1:] == ["ok", "installed"],
            needs_reinstall=status[1] == "reinstreq" or status[2] == "half-installed",
            essential=fields.get("Essential") == "yes" or name in ("base-files", "libc6"),
            version=(version := fields.get("Version", "").strip()),
            source=source_of(name, version, fields.get("Source", "")),
            kernel_team=fields.get("Maintainer", "").startswith(_KERNEL_TEAMS),
        )
    return packages


def is_dpkg_running(status: Path) -> bool:
    return any(is_locked(status.with_name(name)) for name in ("lock-frontend", "lock"))
