"""The doctor's look at this machine: permissions, checkers, outbox and schedule."""

import os
import shlex
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path

from agent.checking.runner import run_checkers
from agent.commands import systemd
from agent.commands.doctor.verdict import Grade, Verdict
from agent.commands.installation import agent_command, distrust_place, distrust_program
from agent.config.loading import Config
from agent.config.token import token_file
from agent.delivery.outbox import Outbox
from agent.errors import UsageError
from agent.host import folders
from agent.output.automatic import automatic_remarks
from agent.output.progress import progress_line
from protocol import CheckerResult
from protocol.text import plural


def permissions(config: Config) -> Iterator[Verdict]:
    faults = [Verdict(Grade.FAIL, "permissions", fault) for fault in _permission_faults(config)]
    if os.geteuid() != 0:
        yield Verdict(Grade.WARN, "permissions", "Not root, so some checks see less. Run it as root.")
    elif reason := distrust_program():
        faults.append(Verdict(Grade.WARN, "permissions", f"Another user could replace the agent: {reason}."))
    yield from faults or [Verdict(Grade.OK, "permissions", "config, token, state and cache")]


def _permission_faults(config: Config) -> Iterator[str]:
    if os.path.exists(config.path) and (reason := distrust_place(config.path)):
        yield f"Another user could change the config: {reason}."
    token = token_file(config)
    if os.path.isfile(token) and token.stat().st_mode & 0o006:
        yield f"{token} is open to every user. Run `chmod 600 {shlex.quote(str(token))}`."
    for folder, kind in ((folders.state_dir(), "STATE"), (folders.cache_dir(), "CACHE")):
        if cause := _unwritable(folder):
            yield f"Cannot write to {folder}: {cause}. Mend that, or set UPDATE_AGENT_{kind}_DIR."


def _unwritable(folder: Path) -> str | None:
    nearest = next(part for part in (folder, *folder.parents) if os.path.exists(part))
    if not nearest.is_dir():
        return f"{nearest} is not a folder"
    if not os.access(nearest, os.W_OK | os.X_OK):
        return f"{nearest} is read-only for this user"
    space = os.statvfs(nearest)
    return "its disk is full" if space.f_blocks and not space.f_bfree else None


def checkers(config: Config) -> Iterator[Verdict]:
    """Each really runs: nothing less finds a dead mirror, or a socket that refuses."""
    named = config.core.checkers
    findings = run_checkers(config, named or config.known, progress_line)
    for name, finding in findings.items():
        if isinstance(finding, CheckerResult):
            yield Verdict(Grade.FAIL if finding.error else Grade.OK, name, finding.error or finding.summary)
            for text, is_warning in automatic_remarks(finding, datetime.now(timezone.utc)):
                yield Verdict(Grade.WARN if is_warning else Grade.OK, name, text)
        elif named:
            remedy = f"Mend that, or take it out of `checkers` in {config.path}."
            yield Verdict(Grade.FAIL, name, f"It does not apply here: {finding.reason}. {remedy}")
        else:
            yield Verdict(Grade.SKIP, name, finding.reason)
    if not named and not any(isinstance(finding, CheckerResult) for finding in findings.values()):
        yield Verdict(Grade.FAIL, "checkers", "None applies to this host. Add one in checkers.d.")


def outbox() -> Iterator[Verdict]:
    box = Outbox(folders.state_dir())
    if waiting := box.waiting():
        text = f"{plural(len(waiting), 'report')} in {box.folder}. `update-agent run` sends, or says why not."
        yield Verdict(Grade.WARN, "outbox", text)
    if aside := list(box.set_aside.glob("*.json")):
        text = f"{plural(len(aside), 'report')} refused or damaged. Read and then empty {box.set_aside}."
        yield Verdict(Grade.WARN, "outbox", text)
    if not waiting and not aside:
        yield Verdict(Grade.OK, "outbox", "empty")


def schedule() -> Verdict:
    if not systemd.is_running():
        return Verdict(
            Grade.SKIP, "schedule", "no systemd here; `update-agent daemon` reports on an interval"
        )
    try:
        active = systemd.show(systemd.TIMER, "ActiveState") == "active"
        failed = systemd.show(systemd.SERVICE, "ActiveState") == "failed"
    except UsageError as error:
        return Verdict(Grade.WARN, "schedule", str(error))
    if not active:
        remedy = agent_command("setup")
        return Verdict(Grade.WARN, "schedule", f"{systemd.TIMER} is not active. Run `{remedy}`.")
    if failed:
        text = f"The last run of the service failed. See `systemctl status {systemd.SERVICE}`."
        return Verdict(Grade.WARN, "schedule", text)
    return Verdict(Grade.OK, "schedule", f"{systemd.TIMER} is active")
