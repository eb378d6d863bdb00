"""The commands that install dnf's updates."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from checkers.dnf.job import Job
from checkers.toolkit.hints import NOT_ALONE, Script, command
from checkers.toolkit.rpm.findings import Obstacle, Pending
from checkers.toolkit.rpm.selection import Selection
from checkers.toolkit.sysroot import HOST
from protocol import Update

_BOOTED_FROM_IMAGE = Path("/run/ostree-booted")


def hint(updates: Sequence[Update], listed: dict[str, Pending], job: Job) -> str | None:
    script, chosen = Script(), Selection.of(updates, listed)
    if job.root == HOST and _BOOTED_FROM_IMAGE.exists():
        _new_image(script, chosen)
        return script.text()
    for obstacle, blocked in chosen.blocked().items():
        script.leave(obstacle.reason(blocked), *_past(obstacle, blocked, job))
    chosen.leave_removals(script, partial(job.command, "install", "--best"))
    if chosen.moving:
        chosen.explain(script)
        # As RHEL sets dnf up, one dead repository or one unresolvable package stops everything.
        tolerant = ["--no-best" if job.is_dnf5 else "--nobest", "--setopt=*.skip_if_unavailable=true"]
        upgrade = ["upgrade", "--refresh", *tolerant, *(f"--exclude={label}" for label in chosen.ignored)]
        if chosen.first:
            script.run(job.command(*upgrade, "--security"), security=True)
        names = sorted({update.replaces or update.name for update in chosen.moving if chosen.alone})
        script.run(job.command(*upgrade, *names))
    return script.text()


def _past(obstacle: Obstacle, blocked: list[Pending], job: Job) -> list[str]:
    """Asking for the exact version is all that it takes to pass a priority."""
    before, options = [], []
    if obstacle is Obstacle.LOCK and job.is_dnf5:
        before = [job.command("versionlock", "delete", *(update.name for update in blocked))]
        options = ["--setopt=disable_excludes=*"]
    elif obstacle is Obstacle.LOCK:
        options = ["--disableexcludes=all", "--disableplugin=versionlock"]
    elif obstacle is Obstacle.VENDOR:
        options = ["--setopt=allow_vendor_change=true"]
    elif obstacle is Obstacle.MODULE:
        options = sorted({f"--setopt={update.repository}.module_hotfixes=true" for update in blocked})
    elif obstacle is Obstacle.DEPENDENCIES:
        options = ["--best", "--allowerasing"]
    exact = [f"{update.name}-{update.offered}.{update.arch}" for update in blocked]
    return [*before, job.command("upgrade", *options, *exact)]


def _new_image(script: Script, chosen: Selection) -> None:
    # bootc refuses a host with layered packages, and rpm-ostree serves both kinds.
    upgrade = command("rpm-ostree" if shutil.which("rpm-ostree") else "bootc", "upgrade")
    script.leave("This host runs an image. An update arrives with the next image that has it, and a reboot.")
    if chosen.ignored:
        script.leave(f"Not run, as it would bring what you ignore: {', '.join(chosen.ignored)}", upgrade)
    elif chosen.alone:
        script.leave(NOT_ALONE, upgrade)
    else:
        script.run(upgrade)
