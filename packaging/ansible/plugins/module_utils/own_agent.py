"""Asking the host's own agent."""

import json
import os
from typing import Any

from ansible_collections.update_agent.fleet.plugins.module_utils.programs import run

_SERVICE = "update-agent.service"
_CHECKER_ERROR = 1


class NoPlan(Exception):
    pass


def ask_plan(packages: "list[str]", *, brief: bool) -> Any:
    """What `update-agent plan` prints. Raises NoPlan."""
    flags = [f"--package={name}" for name in packages] + (["--brief"] if brief else [])
    done = run("update-agent", "plan", *flags)
    try:
        return json.loads(done.stdout)
    except ValueError:
        raise NoPlan(
            f"The agent gave no plan: {done.complaint} "
            "If it is missing or older than 0.3.0, run the playbook update_agent.fleet.install."
        ) from None


def send_report() -> "str | None":
    """Why the receiver has not got it."""
    if run("systemctl", "cat", _SERVICE).code or not os.path.isdir("/run/systemd/system"):
        done = run("update-agent", "run")
        return done.stderr.strip() or done.complaint if done.code > _CHECKER_ERROR else None
    run("systemctl", "stop", "update-agent-settle.service")  # or it would start another run on top
    # The service has the token and the proxy. A run that is under way may have looked too early.
    if not run("systemctl", "restart", _SERVICE).code:
        return None
    status = run("systemctl", "show", "--property=ExecMainStatus,StatusText", _SERVICE).stdout.splitlines()
    # Python's own failures also exit with 1, but only a finished run leaves a status text.
    if f"ExecMainStatus={_CHECKER_ERROR}" in status and "StatusText=" not in status:
        return None
    return "`journalctl -u update-agent` and `update-agent doctor` on this host say why."


def failed_services() -> "list[str]":
    states = "--state=failed,auto-restart"
    listed = run("systemctl", "list-units", "--type=service", states, "--plain", "--no-legend").stdout
    names = (line.split()[0] for line in listed.splitlines() if line.strip())
    return [name for name in names if not name.startswith("update-agent")]
