"""The commands that put installed updates to work. What could do harm, or would not help, is only said."""

from collections.abc import Sequence
from pathlib import Path

from checkers import CheckError, Deadline, unasked
from checkers.restart.findings import MANAGER, REBOOT, Findings
from checkers.restart.processes import Process
from checkers.restart.risks import Risks, is_gone, is_passing, is_refused
from checkers.restart.units import Unit, spread, with_dependents
from checkers.toolkit.hints import Script, command
from protocol import Update
from protocol.text import some_of

_Services = dict[str, tuple[Update, list[Process]]]


def hint(updates: Sequence[Update], findings: Findings, root: Path, deadline: Deadline) -> str | None:
    script, risks = Script(), Risks(root)
    if findings.passed_over in updates:
        script.leave("The last boot did not start this kernel. Look at the default of the boot loader first.")
    if waiting := [update.name for update in updates if update.phasing == REBOOT]:
        script.leave(f"Only a reboot renews {some_of(waiting)}. Choose a time for it:", command("reboot"))
    services: _Services = {}
    ignored = set()
    for update, group in findings.processes:
        service = group[0].service
        if update not in updates:
            if update not in unasked(updates):
                ignored.add(service)
        elif update.name == MANAGER and group[0].pid == 1:
            _renew_manager(script, update, risks)
        elif not service:
            _leave_programs(script, group)
        elif update.phasing != REBOOT:
            services[service] = update, group
    if services:
        _restart_services(script, services, ignored, risks, deadline)
    return script.text()


def _renew_manager(script: Script, update: Update, risks: Risks) -> None:
    line = command("systemctl", "daemon-reexec")
    if risk := risks.of_manager():
        script.leave(f"Left, as a restart {risk}:", line)
    else:
        script.run(line, security=update.is_security)


def _leave_programs(script: Script, group: list[Process]) -> None:
    if managers := sorted({process.unit for process in group if process.unit.startswith("user@")}):
        script.leave(
            "Left, as a restart ends the services and the desktop of that user:", *map(_restart, managers)
        )
    if logins := [process for process in group if process.unit.startswith("session-")]:
        script.leave(f"Started from a login, so end it or start it anew: {_named(logins)}")
    if others := [process for process in group if not process.unit.startswith(("user@", "session-"))]:
        script.leave(
            f"In no service of systemd, so restart it as it was started, or reboot: {_named(others)}"
        )


def _restart_services(
    script: Script, services: _Services, ignored: set[str | None], risks: Risks, deadline: Deadline
) -> None:
    try:
        units = with_dependents(services, deadline.part(0.5))
    except CheckError as error:
        script.leave(
            f"Left, as systemd did not say what a restart would stop: {error}", *map(_restart, services)
        )
        return
    safe: dict[bool, list[str]] = {True: [], False: []}
    for name, (update, group) in services.items():
        if not _restart_helps(script, units[name], group):
            continue
        along = spread(units[name], units)
        if risk := _risk(units[name], along, risks, ignored):
            script.leave(f"Left, as a restart {risk}:", _restart(name))
            continue
        safe[update.is_security].append(name)
        if others := [unit.name for unit in along if unit.name.endswith(".service")]:
            script.leave(f"With {name}, systemd also restarts {some_of(others)}.")
    # systemctl goes on after a unit that fails. One call also spares a common dependent its start limit.
    for security, names in safe.items():
        if names:
            script.run(_restart(*names), security=security)


def _restart_helps(script: Script, unit: Unit, group: list[Process]) -> bool:
    """Names the processes that it would not renew."""
    if not unit.is_running or is_gone(unit):
        script.leave(
            f"{unit.name} was stopped or removed. End what is left of it, or reboot: {_named(group)}"
        )
    elif is_refused(unit):
        script.leave(
            f"{unit.name} refuses a manual restart, so reboot to renew {_named(group)}:", command("reboot")
        )
    elif is_passing(unit):
        script.leave(f"{unit.name} ends with its job or connection, so let it finish: {_named(group)}")
    else:
        if spared := [process for process in group if unit.spares(process)]:
            script.leave(f"A restart of {unit.name} may not end these. End them, or reboot: {_named(spared)}")
        return spared != group
    return False


def _risk(unit: Unit, along: list[Unit], risks: Risks, ignored: set[str | None]) -> str | None:
    if risk := risks.of(unit):
        return risk
    for other in along:
        if other.name in ignored:
            return f"spreads to {other.name}, which is ignored"
        if risk := risks.of(other):
            return f"spreads to {other.name}, where it {risk}"
    return None


def _restart(*names: str) -> str:
    return command("systemctl", "restart", "--", *names)


def _named(group: list[Process]) -> str:
    return some_of(f"{process.command} PID {process.pid}" for process in group)
