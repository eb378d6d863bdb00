"""`agent plan`: what would patch this machine now, for a program that does the patching."""

import json
from collections.abc import Collection, Iterator
from functools import partial

from agent.checking.entry import Entry
from agent.checking.plan import INSTALLERS, RESTART, Plan, is_wanted, plan_of
from agent.checking.runner import run_checkers
from agent.config.loading import Config, Configured
from agent.host.hostname import stable_hostname
from agent.job import Exit
from agent.output.destination import write_output
from agent.output.progress import progress_line
from checkers.restart.findings import REBOOT
from protocol import Update
from protocol.text import printable, some_of

_PACKAGE_MANAGERS = (*INSTALLERS, "pacman")
_SYSTEM = (*_PACKAGE_MANAGERS, RESTART)
_NO_PACKAGE_MANAGER = "No checker saw this machine's packages. `update-agent checkers` says why."


def print_plan(config: Config, packages: Collection[str], *, brief: bool) -> int:
    """The exit status."""
    entries = _check(config, packages, brief)
    plans = {entry.name: entry.plan or Plan() for entry in entries}
    installers = [entry for entry in entries if entry.name in INSTALLERS]
    errors = [f"{entry.name}: {entry.error}" for entry in entries if entry.error and entry.name in _SYSTEM]
    errors += [f"{name}: {plan.refusal}" for name, plan in plans.items() if plan.refusal]
    if plans.keys().isdisjoint(_PACKAGE_MANAGERS):
        errors.append(_NO_PACKAGE_MANAGER)
    restarts = [update for entry in entries if entry.name == RESTART for update in entry.updates]
    document = {
        "hostname": config.core.hostname or stable_hostname(),
        "updates": [
            update.model_dump(include={"name", "current_version", "new_version", "phasing"})
            for entry in installers
            for update in entry.updates
            if is_wanted(packages, update)
        ],
        "install": [step for entry in installers for step in plans[entry.name].steps],
        "restart": plans.get(RESTART, Plan()).steps,
        "runs_old_code": [update.name for update in restarts],
        "needs_reboot": any(update.phasing == REBOOT for update in restarts),
        "left": [f"{entry.name}: {line}" for entry in entries for line in _left(entry, packages)],
        "errors": errors,
    }
    if not write_output(json.dumps(document, indent=2) + "\n"):
        return Exit.BAD_USAGE
    return Exit.CHECKER_ERROR if errors else Exit.CHECKED


def _check(config: Config, packages: Collection[str], brief: bool) -> list[Entry]:
    names = [name for name in config.core.checkers or config.known if name in _SYSTEM or not brief]
    apt = config.checker("apt") if "apt" in names else None
    # Its lists may be an hour old. dnf's and zypper's are refreshed by every check.
    if isinstance(apt, Configured) and dict(apt.settings).get("refresh") == "auto":
        config.override("apt", refresh="always")
    findings = run_checkers(config, names, progress_line, planner=partial(plan_of, packages))
    return [finding for finding in findings.values() if isinstance(finding, Entry)]


def _left(entry: Entry, packages: Collection[str]) -> Iterator[str]:
    def named(updates: Collection[Update]) -> str:
        wanted = (update for update in updates if is_wanted(packages, update))
        return some_of(f"{one.name} in {one.source}" if one.source else one.name for one in wanted)

    if entry.plan:
        yield from entry.plan.left
    if entry.name not in (*INSTALLERS, RESTART) and (pending := named(entry.updates)):
        yield f"Update by hand: {pending}. `update-agent run` shows how."
    if ignored := named(entry.ignored or ()):
        yield f"Ignored by this machine's rules: {ignored}."
    if entry.error and entry.name not in _SYSTEM:
        yield f"The check failed, so there may be more: {printable(entry.error.splitlines()[0])}"
