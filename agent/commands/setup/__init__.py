"""`agent setup`: from an installed program to a machine that reports by itself."""

import logging
import os
import shlex
from pathlib import Path

from agent.commands import systemd
from agent.commands.installation import distrust_place, distrust_program, program_path
from agent.commands.setup.config_file import asked_keys, plan_config
from agent.commands.setup.step import say, take
from agent.commands.setup.token_file import plan_token
from agent.commands.setup.units import plan_removal, plan_units
from agent.config.loading import config_path, load_config
from agent.errors import UsageError
from agent.host import folders
from agent.job import Exit, run_job

log = logging.getLogger(__name__)

_UNCHANGED = "Nothing needed changing."


def set_up(
    named: Path | None,
    url: str | None,
    *,
    dry_run: bool,
    tags: list[str] | None = None,
    hostname: str | None = None,
    ca_file: str | None = None,
) -> int:
    """The exit status. Raises UsageError, before it changes anything where it can."""
    _need_root(dry_run)
    path = _system_config(named)
    config, endpoint, config_steps = plan_config(path, url, asked_keys(tags, hostname, ca_file))
    if systemd.is_running():
        _vet(path)
    unit_steps = plan_units(path) if systemd.is_running() else []
    steps = [*config_steps, *plan_token(config, endpoint, dry_run=dry_run), *unit_steps]
    take(steps, dry_run=dry_run)
    if not steps:
        say(_UNCHANGED)
    if not systemd.is_running():
        option = ["--config", str(path)] if path != folders.SYSTEM_CONFIG else []
        log.warning(
            "systemd is not running here, so setup installs no units and nothing reports by itself. "
            "Have this machine's init system keep `%s` running.",
            shlex.join([str(program_path()), "daemon", *option]),
        )
    if dry_run:
        say(f"Would send a report to {endpoint}")
        return Exit.CHECKED
    say("Checking this machine and sending a report.")
    return _conclude(_run_service() if systemd.is_running() else run_job(load_config(path), None))


def take_down(named: Path | None, *, dry_run: bool) -> None:
    """Raises UsageError."""
    _need_root(dry_run)
    steps = plan_removal()
    take(steps, dry_run=dry_run)
    if not steps:
        say(_UNCHANGED)
    places = (_system_config(named).parent, folders.state_dir(), folders.cache_dir())
    if kept := [str(place) for place in places if os.path.exists(place)]:
        say(f"The config, the token and unsent reports stay: {', '.join(kept)}")


def _need_root(dry_run: bool) -> None:
    if os.geteuid() != 0 and not dry_run:
        raise UsageError("setup writes to /etc, which takes root. Run it as root, or look first: --dry-run.")


def _system_config(named: Path | None) -> Path:
    path, was_named = config_path(named)
    return path if was_named else folders.SYSTEM_CONFIG


def _vet(config: Path) -> None:
    if reason := distrust_program():
        raise UsageError(
            f"The service would run as root code that another user could replace: {reason}. "
            "Better, install the .deb or .rpm, or install as root into a folder such as /opt/update-agent "
            "with the distribution's Python (python3-venv; on RHEL python3.12, on SLES python311)."
        )
    if reason := distrust_place(config):
        raise UsageError(
            f"The service would run as root on a config that another user could change: {reason}."
        )


def _run_service() -> int:
    """The first report comes from the unit, so that it shows what every later run will do."""
    before = systemd.show(systemd.SERVICE, "InvocationID")
    under_way = systemd.show(systemd.SERVICE, "ActiveState") == "activating"
    if under_way:  # with the config and token of before
        systemd.ask("systemctl", "stop", systemd.SERVICE)
    started = systemd.ask("systemctl", "start", systemd.SERVICE)
    invocation = systemd.show(systemd.SERVICE, "InvocationID")
    if invocation != before:
        systemd.ask("journalctl", "--sync")
        logged = systemd.ask("journalctl", "--quiet", "--output=cat", f"_SYSTEMD_INVOCATION_ID={invocation}")
        for line in logged.stdout.splitlines():
            say(f"  {line}")
    if not started.code:
        return Exit.CHECKED
    # Python's own failures also exit with 1, but only a finished run leaves a status text.
    if invocation != before and systemd.show(systemd.SERVICE, "StatusText"):
        return int(systemd.show(systemd.SERVICE, "ExecMainStatus"))
    raise UsageError(f"{systemd.SERVICE} did not run: {started.complaint}")


def _conclude(status: int) -> int:
    if status == Exit.CHECKER_ERROR:
        log.warning("This machine reports, but a checker has an error. `update-agent doctor` says more.")
        return Exit.CHECKED
    if status == Exit.CHECKED:
        say("The receiver has this machine's report.")
    else:
        log.error("Set up, but the receiver has no report yet. `update-agent doctor` says why.")
    return status
