"""What stops unattended-upgrades, or a part of its work. apt's daily job exits 0 after each of these."""

import csv
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from pathlib import Path

from checkers import Deadline, Result, run
from checkers.apt.automatic.config import OWN, WHERE, Config, Refused
from checkers.apt.automatic.schedule import Schedule
from checkers.apt.automatic.selection import Selection
from checkers.apt.inventory.dpkg import is_dpkg_running
from checkers.apt.native.commands import apt_command
from checkers.apt.native.host import Host
from checkers.apt.sources.archives import Archive
from checkers.apt.sources.system import System
from checkers.toolkit.hints import command
from checkers.toolkit.sysroot import read_os_release
from protocol.text import shorten, some_of

_RUNS_BEFORE_RELEASE = timedelta(days=21)
_LOG_END = 1 << 16  # bytes
# Its messages are translated, and their levels are not.
_COMPLAINT = re.compile(r"^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d),\d+ (ERROR|WARNING) (.*)", re.M)


def raise_if_stopped(config: Config, schedule: Schedule, host: Host, deadline: Deadline) -> None:
    """Raises Refused for what would end a run that started now."""
    if host.has_dpkg_journal() and not is_dpkg_running(host.status):
        raise Refused(f"A dpkg run was interrupted. Run `{command('dpkg', '--configure', '-a')}`.")
    for key in schedule.unreadable_intervals():
        raise Refused(f'{key} is no number of days. Set it to "1" {WHERE}.')
    if not schedule.has_update_day():
        raise Refused(f'{OWN}Update-Days names no day. Write days such as "Sat" or "6" {WHERE}.')
    if _is_in_development(config, host.root):
        raise Refused(f'It does not run on a development release. Set {OWN}DevRelease "true" {WHERE}.')
    checks_power = config.flag(OWN + "OnlyOnACPower", default=True) and shutil.which("on_ac_power")
    if checks_power and run(["on_ac_power"], deadline).code == 1:
        raise Refused(f'It does not run on battery power. Plug in, or set {OWN}OnlyOnACPower "false".')


def partial(
    config: Config, allowed: set[Archive], system: System, selection: Selection, result: Result
) -> Iterator[str]:
    """What lets it run, but keeps it from updates that it is there for."""
    for pattern in config.swallowed():
        yield f'The pattern "{pattern}" is lost, since no semicolon follows it. Add one {WHERE}.'
    if system.security_archives and allowed.isdisjoint(system.security_archives):
        archive = min(system.security_archives)
        yield (
            f"No pattern allows the security archive {archive.title}. "
            f'Add "o={archive.origin},l={archive.label},n={archive.codename}" to {OWN}Origins-Pattern.'
        )
    if any(" changed its " in error for error in result.errors):
        yield f"A source has changed its name, so its lists are not refreshed. Run `{apt_command('update')}`."
    if asking := selection.asking:
        yield (
            f"It leaves {some_of(sorted(asking))}, since dpkg would ask about your changes to "
            f"{some_of(sorted(asking.values()))}. Install by hand."
        )
    if fixes := [u.name for u in result.updates if u.is_security and u.name in selection.stuck]:
        yield (
            f"It leaves the security fix of {some_of(sorted(fixes))}, which would remove a package, "
            "or needs one that is held, blacklisted or in no allowed archive. Install by hand."
        )


def of_the_last_run(config: Config, schedule: Schedule, root: Path) -> str | None:
    """A failure whose cause cannot be seen beforehand, such as a download or a metered connection."""
    if schedule.missed_refresh():
        return f"Its refresh of the package lists fails. Run `{apt_command('update')}` to see why."
    if not schedule.missed_install():
        return None
    if schedule.timer.skipped:
        return (
            "systemd skipped its last run, as it does on battery power. "
            "`systemctl status apt-daily-upgrade.service` names the condition."
        )
    folder = config.text(OWN + "LogDir", "/var/log/unattended-upgrades").lstrip("/")
    said = _complaint(root / folder / config.text(OWN + "LogFile", "unattended-upgrades.log"), schedule)
    retry = command("unattended-upgrade", "--verbose")
    return f"Its last run failed{said and f' ({said})'}. Run `{retry}` to see why."


def _complaint(log: Path, schedule: Schedule) -> str:
    """The errors of the last run, or else its last warning."""
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - _LOG_END, 0))
            found = _COMPLAINT.findall(file.read().decode(errors="replace"))
    except OSError:
        return ""
    since = f"{schedule.timer.last_at:%Y-%m-%d %H:%M:%S}"
    lines = [(level, text) for time, level, text in found if time >= since]
    errors = [text for level, text in lines if level == "ERROR"]
    return shorten(" ".join(errors[:3] or [text for _, text in lines[-1:]]), 500)


def _is_in_development(config: Config, root: Path) -> bool:
    if config.text(OWN + "DevRelease") != "auto":
        in_development = "(development branch)" in read_os_release(root).get("PRETTY_NAME", "")
        return in_development and not config.flag(OWN + "DevRelease", default=True)
    names = config.distribution
    with suppress(OSError, ValueError, KeyError):
        releases = (root / f"usr/share/distro-info/{names['distro_id'].lower()}.csv").read_text().splitlines()
        for row in csv.DictReader(releases):
            if row["series"] == names["distro_codename"] and row["release"]:
                today = datetime.now().astimezone().date()
                return date.fromisoformat(row["release"]) - today > _RUNS_BEFORE_RELEASE
    return False
