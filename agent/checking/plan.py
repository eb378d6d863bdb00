"""A checker's hint as a program can run it: the words of each command, and what is left to a person."""

import re
from collections.abc import Callable, Collection, Sequence

from pydantic import BaseModel

from checkers import Checker
from checkers.toolkit.hints import Command, ScriptText, Unattended
from protocol import Update
from protocol.text import some_of

INSTALLERS = ("apt", "dnf", "zypper")
RESTART = "restart"
# Anything else could read as an option, a pattern or a file.
_PLAIN_NAME = re.compile(r"\w[\w+.:@~-]*", re.ASCII)


class Plan(BaseModel):
    steps: list[list[list[str]]] = []
    """A step's failure stops no other. Within a step, each command needs those before it."""
    left: list[str] = []
    refusal: str | None = None


Planner = Callable[[Checker, Sequence[Update], Sequence[Update]], Plan | None]


def is_wanted(packages: Collection[str], update: Update) -> bool:
    """With no `packages`, a security fix."""
    if not packages:
        return update.is_security
    return update.source_package in packages or update.name.partition(":")[0] in packages


def plan_of(
    packages: Collection[str], checker: Checker, updates: Sequence[Update], found: Sequence[Update]
) -> Plan | None:
    """`found` has the ignored updates too, which a command may name to keep them as they are."""
    if checker.name == RESTART:
        return _parts(checker.hint(updates)) if updates else None
    chosen = Unattended(updates, lambda update: is_wanted(packages, update))
    if checker.name not in INSTALLERS or not chosen:
        return None
    if odd := [repr(update.name) for update in found if not _PLAIN_NAME.fullmatch(update.name)]:
        return Plan(refusal=f"No package should have such a name: {some_of(odd)}. Find out where it is from.")
    return _parts(checker.hint(chosen))


def _parts(hint: str | None) -> Plan:
    if not isinstance(hint, ScriptText):
        return Plan(left=(hint or "").splitlines())
    plan = Plan(left=list(hint.left))
    for step in hint.steps:
        commands = [list(line.words) if isinstance(line, Command) else [] for line in step]
        if all(commands):
            plan.steps.append(commands)
        else:
            plan.left.append(f"Run in a shell: {' && '.join(step)}")
    return plan
