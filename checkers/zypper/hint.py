"""The commands that install zypper's updates."""

import re
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from checkers.toolkit.hints import NOT_ALONE, Script, command
from checkers.toolkit.rpm.findings import Obstacle, Pending
from checkers.toolkit.rpm.selection import Selection
from checkers.toolkit.sysroot import HOST
from checkers.zypper.findings import Upgrade
from checkers.zypper.session import zypper_command
from protocol import Update


def hint(updates: Sequence[Update], listed: dict[str, Pending], upgrade: Upgrade, root: Path) -> str | None:
    script, chosen = Script(), Selection.of(updates, listed)
    snapshots = root == HOST and _is_transactional()

    def changing(verb: str, *words: str) -> str:
        if not snapshots:
            return zypper_command(root, verb, *words)
        action = ["pkg", verb, *words] if words else ["dup" if verb == "dist-upgrade" else "up"]
        # Without --continue, it discards an earlier snapshot that still waits for its reboot.
        return command("transactional-update", "--continue", *action)

    for obstacle, blocked in chosen.blocked(upgrade.elsewhere).items():
        locks = sorted({lock for update in blocked for lock in upgrade.locks_on(update)})
        option = ["--allow-vendor-change"] if obstacle is Obstacle.VENDOR else []
        script.leave(
            obstacle.reason(blocked),
            *([zypper_command(root, "removelock", *locks)] if locks else []),
            changing("install", *option, *(f"{update.name}={update.offered}" for update in blocked)),
        )
    if patches := [update.name for update in updates if update.name not in listed]:
        reason = f"No update satisfies {', '.join(patches)}. This shows why, and asks:"
        script.leave(reason, changing("install", *patches))
    chosen.leave_removals(script, partial(changing, "install"))
    if not chosen.moving:
        return script.text()

    chosen.explain(script)
    verb = _verb(script, upgrade, changing("dist-upgrade"))
    # zypper has no option to leave a package out, and naming the others would still pull it in.
    # Unless what a locked successor replaces is locked too, dist-upgrade stops to ask.
    ignored = sorted({name for update in chosen.ignored.values() for name in (update.name, *update.removes)})
    lock = [zypper_command(root, "addlock", *ignored)] if ignored else []
    unlock = [zypper_command(root, "removelock", *ignored)] if ignored else []
    last = _by_name(chosen.moving, changing) if chosen.alone else [changing(verb)]
    if chosen.alone and upgrade.rolling:
        script.leave(NOT_ALONE, *lock, changing(verb), *unlock)
    elif snapshots and lock:
        script.leave("Not run, as the new snapshot would keep their locks:", *lock, *last)
    elif snapshots:
        script.leave("The updates take effect with the next reboot.")
        script.run(*last)
    else:
        refresh = zypper_command(root, "refresh")
        if verb == "dist-upgrade":
            script.run(refresh, *lock, changing(verb))
        else:
            script.run(refresh)
            if first := [update.name for update in chosen.first if not update.replaces]:
                script.run(*lock, changing(verb, *first))
            script.run(*lock, *last)
        script.run(*unlock)
    return script.text()


def _by_name(moving: list[Pending], changing: Callable[..., str]) -> list[str]:
    """`update` takes no package that replaces another, by either's name."""
    upgraded = sorted({update.name for update in moving if not update.replaces})
    new = sorted({update.name for update in moving if update.replaces})
    return [changing(verb, *names) for verb, names in (("update", upgraded), ("install", new)) if names]


def _verb(script: Script, upgrade: Upgrade, dist_upgrade: str) -> str:
    if not upgrade.rolling:
        return "update"
    # It may remove whatever comes from a repository that it cannot read.
    if upgrade.findings.errors:
        script.leave("Only plain updates are run. Once the error of this check is repaired:", dist_upgrade)
        return "update"
    if upgrade.plan.dropped:
        script.leave(f"Removes, with nothing in their place: {', '.join(upgrade.plan.dropped)}")
    if upgrade.plan.other_vendor:
        script.leave(f"Changes the vendor of: {', '.join(upgrade.plan.other_vendor)}")
    return "dist-upgrade"


def _is_transactional() -> bool:
    """Asks fstab, because inside the agent's own sandbox every root is read-only."""
    if not (shutil.which("transactional-update") or (HOST / "usr/sbin/transactional-update").exists()):
        return False
    try:
        mount = re.search(rb"(?m)^\s*[^#\s]\S*\s+/\s+\S+\s+(\S+)", (HOST / "etc/fstab").read_bytes())
    except OSError:
        return True
    return not mount or b"ro" in re.split(rb"[,=]", mount[1])
