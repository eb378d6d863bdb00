"""The command that installs pacman's updates. It is always one full upgrade: Arch supports no other."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from checkers import unasked
from checkers.pacman.plan import Plan
from checkers.toolkit.hints import NOT_ALONE, Script, command
from checkers.toolkit.programs import unwrapped
from checkers.toolkit.sysroot import HOST, root_option
from protocol import Update


def hint(updates: Sequence[Update], plan: Plan, root: Path) -> str | None:
    def pacman(*words: str) -> str:
        return command(unwrapped("pacman"), *root_option("--sysroot", root), "-Syu", *words)

    script, names = Script(), {update.name for update in updates}
    wanted = [update for update in plan.pending if update.name in names]
    for phasing, reason in (
        ("held", "Held by pacman.conf: {}. To install them all the same:"),
        ("kept back", "Kept back by a dependency or an earlier repository: {}. To try them:"),
    ):
        if blocked := [update for update in wanted if update.phasing == phasing]:
            targets = [f"{update.repository}/{update.name}" for update in blocked]
            script.leave(reason.format(", ".join(update.name for update in blocked)), pacman(*targets))
    moving = [update for update in wanted if not update.phasing]
    if not moving:
        return script.text()

    for update in moving:
        if update.removes:
            script.leave(f"Removes {', '.join(update.removes)}, which {update.name} replaces.")
    if keyrings := [update.name for update in moving if update.name.endswith("linux-keyring")]:
        first = command(unwrapped("pacman"), *root_option("--sysroot", root), "-Sy", "--needed", *keyrings)
        script.leave("If pacman refuses a signature, run this and at once the upgrade again:", first)
    names |= {update.name for update in unasked(updates)}
    ignored = [update.name for update in plan.pending if not update.phasing and update.name not in names]
    if ignored:
        script.leave(f"Ignored, so left out as with IgnorePkg, which can break them: {', '.join(ignored)}")
    options = [f"--ignore={name}" for name in (*ignored, *plan.unresolvable)]
    if plan.stopped_by:
        reason = f"Not run, as it could only be a partial upgrade: {plan.stopped_by}. Once that is solved:"
        script.leave(reason, pacman(*options))
    elif unasked(updates):
        script.leave(NOT_ALONE, pacman(*options))
    elif plan.dead and root != HOST:
        script.leave(f"pacman stops at {', '.join(plan.dead)}. Repair or disable it, and:", pacman(*options))
    elif plan.dead:
        script.leave(f"Leaves out {', '.join(plan.dead)}, for this run only, as pacman would stop there.")
        script.run(_without(plan.dead, ["-Syu", *options]))
    else:
        script.run(pacman(*options))
    return script.text()


def _without(repositories: list[str], arguments: list[str]) -> str:
    """pacman has no option for this, so it is given its own configuration without those sections."""
    others = " && ".join(f'$0 != "[{name}]"' for name in repositories)
    config = shlex.join(["awk", f"/^\\[/ {{ keep = {others} }} keep"])
    return command(
        "bash", "-c", f"{unwrapped('pacman')} --config <(pacman-conf | {config}) {shlex.join(arguments)}"
    )
