"""The commands that update Flatpak's refs, and what to do about those that have ended."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from checkers.flatpak.inventory import Installation
from checkers.flatpak.view import Ref
from checkers.toolkit.hints import Script, command
from protocol import Update
from protocol.text import some_of


class Step(NamedTuple):
    update: Update
    installation: Installation
    ref: Ref
    successor: str | None
    used_by: tuple[str, ...] = ()


def hint(steps: Sequence[Step], updates: Sequence[Update]) -> str | None:
    script, wanted = Script(), set(map(id, updates))
    ignored = [step for step in steps if id(step.update) not in wanted and not step.update.phasing]
    for step in (step for step in steps if id(step.update) in wanted):
        ref = step.ref
        if step.successor:
            reason = f"{ref.name} is now {step.successor}. This offers to replace it:"
            script.leave(reason, _flatpak(step, "update", str(ref)))
        elif step.update.type == "distro":
            _ended(step, script)
        elif step.update.phasing:
            script.leave(
                f"{ref.name} is masked. This lists the masks, and takes --remove:", _flatpak(step, "mask")
            )
        elif swept := [other.ref.name for other in ignored if _sweeps(step, other)]:
            reason = f"Not run, as it would also update the ignored {some_of(swept, 3)}:"
            script.leave(reason, _flatpak(step, "update", str(ref)))
        else:
            script.run(
                _flatpak(step, "update", "--assumeyes", str(ref))
            )  # one each, or one failure stops all
    return script.text()


def _ended(step: Step, script: Script) -> None:
    ended = f"{step.ref.name} {step.ref.branch} gets no more fixes."
    if step.used_by:
        script.leave(f"{ended} Update or replace what runs on it: {some_of(step.used_by)}.")
    else:
        script.leave(f"{ended} Once you can do without it, run:", _flatpak(step, "uninstall", str(step.ref)))


def _sweeps(step: Step, other: Step) -> bool:
    """flatpak also updates an application's runtime, and the extensions that are named after either."""
    owners = f"{step.ref.name}.", f"{step.ref.runtime.partition('/')[0]}."
    is_runtime = str(other.ref) == f"runtime/{step.ref.runtime}"
    is_extension = other.ref.kind == "runtime" and other.ref.name.startswith(owners)
    return step.installation == other.installation and (is_runtime or is_extension)


def _flatpak(step: Step, action: str, *arguments: str) -> str:
    option = step.installation.option
    return command("flatpak", action, option, *arguments, user=os.geteuid() if option == "--user" else 0)
