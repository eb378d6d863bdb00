"""When apt's daily job refreshes the lists and starts unattended-upgrades, and when it last did."""

import re
from datetime import datetime, timedelta
from pathlib import Path

from checkers import AutomaticUpdates, Deadline
from checkers.apt.automatic.config import OWN, WHERE, Config
from checkers.apt.native.host import Host
from checkers.toolkit.timers import BOOTED, Timer, read_timers

_DAY = timedelta(days=1)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "": 86400}
_LENGTH = re.compile(r"([0-9]{1,6})([smhd]?)")
_WEEK = ("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")
_JOBS = ("apt-daily", "apt-daily-upgrade")
_NO_REFRESH = (
    "Nothing refreshes its package lists. Enable apt-daily.timer, and set "
    f'APT::Periodic::Update-Package-Lists "1" {WHERE}.'
)


class Schedule:
    def __init__(self, config: Config, host: Host, program: Path, deadline: Deadline) -> None:
        self._config = config
        self._refresh_timer, self.timer = _timers(host.root, deadline)
        self._refresh_every = _interval(config, "Update-Package-Lists")
        self._install_every = _interval(config, "Unattended-Upgrade")
        self._refreshes = self._refresh_timer.active and self._refresh_every is not None
        self.installs = self.timer.active and self._install_every is not None
        stamps = host.root / "var/lib/apt/periodic"
        self._refreshed_at = _written(stamps / "update-stamp")
        self._exited_well_at = _written(stamps / "upgrade-stamp")
        self._finished_at = _written(stamps / "unattended-upgrades-stamp")
        # A start before this is no failure: it may not have been set up then.
        self._set_up_at = max(filter(None, map(_written, [program, *host.settings])))

    def state(self) -> AutomaticUpdates:
        enabled = self.installs and self._refreshes
        return AutomaticUpdates(
            enabled=enabled,
            last_success_at=self._last_success(),
            next_run_at=self._next_run() if enabled else None,
            failure=_NO_REFRESH if self.installs and not enabled else None,
        )

    def _last_success(self) -> datetime | None:
        """One stamp is also written on a day that is skipped, and the other by a run that failed."""
        if not self._exited_well_at or not self._finished_at:
            return None
        return min(self._exited_well_at, self._finished_at)

    def _next_run(self) -> datetime | None:
        if not self.timer.next_at or self._config.flag(OWN + "InstallOnShutdown", default=False):
            return None
        start, stamp = self.timer.next_at, self._exited_well_at
        for days in range(400):
            day = (start.replace(tzinfo=None) + days * _DAY).astimezone()  # at the same time on the clock
            if _is_due(day, stamp, self._install_every):
                if self._is_update_day(day):
                    return day
                stamp = day  # a day that is skipped starts the interval anew
        return None

    def unreadable_intervals(self) -> list[str]:
        """Such as "true". The job runs once, and from then on crashes on counting the days since."""
        keys = (f"APT::Periodic::{name}" for name in ("Update-Package-Lists", "Unattended-Upgrade"))
        texts = {key: self._config.text(key, "0") for key in keys}
        return [key for key, text in texts.items() if text != "always" and not _LENGTH.fullmatch(text)]

    def has_update_day(self) -> bool:
        return any(self._is_update_day(self._set_up_at + days * _DAY) for days in range(7))

    def missed_install(self) -> bool:
        return self._missed(self.timer, self._exited_well_at, self._install_every, timedelta())

    def missed_refresh(self) -> bool:
        """For more than a day, since one attempt can meet the lock of another apt."""
        return self._missed(self._refresh_timer, self._refreshed_at, self._refresh_every, _DAY)

    def _missed(
        self, timer: Timer, stamp: datetime | None, every: timedelta | None, grace: timedelta
    ) -> bool:
        """Whether the job was started when it was due, and has not written its stamp."""
        if not timer.last_at or timer.running or (start := timer.last_at - grace) < self._set_up_at:
            return False
        return (not stamp or stamp < start) and _is_due(start, stamp, every)

    def _is_update_day(self, day: datetime) -> bool:
        days, number = self._config.values(OWN + "Update-Days"), day.isoweekday() % 7
        return not days or not {str(number), _WEEK[number], _WEEK[number][:3]}.isdisjoint(days)


def _timers(root: Path, deadline: Deadline) -> list[Timer]:
    if (root / BOOTED).is_dir():
        return read_timers(_JOBS, deadline)
    cron = (root / "run/crond.pid").exists() or (root / "var/spool/anacron/cron.daily").exists()
    active = cron and (root / "etc/cron.daily/apt-compat").exists()
    return [Timer(name, active, last_at=datetime.now().astimezone() - _DAY) for name in _JOBS]


def _interval(config: Config, name: str) -> timedelta | None:
    """None where the job is off."""
    text = config.text(f"APT::Periodic::{name}", "0")
    if text == "0" or config.text("APT::Periodic::Enable") == "0":
        return None
    if text == "always":
        return timedelta()
    length = _LENGTH.fullmatch(text)
    return timedelta(seconds=int(length[1]) * _SECONDS[length[2]] if length else 0)


def _is_due(time: datetime, stamp: datetime | None, every: timedelta | None) -> bool:
    """The job counts from midnight to midnight, and removes a stamp from the future."""
    passed = time.date() - stamp.date() if stamp else timedelta.max
    return every is not None and not -_DAY <= passed < every


def _written(file: Path) -> datetime | None:
    try:
        return datetime.fromtimestamp(int(file.stat().st_mtime)).astimezone()
    except OSError:
        return None
