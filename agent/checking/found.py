"""Adding the projects that the search found, and that no check covered, to a checker's inventory."""

import os
from pathlib import Path
from typing import cast

from checkers import CheckError, Deadline, ProjectChecker, Result
from protocol.inventory import Ecosystem, read_lines
from protocol.text import plural, some_of

_NAMED = 5


def add_found(checker: ProjectChecker, result: Result) -> None:
    """Nobody asked for these projects, so what goes wrong with one makes it unseen, and is no error."""
    found, deadline = checker.context.found(), checker.context.deadline.part(0.9)
    listed = {os.path.realpath(source) for one in result.inventory or () for source in one.sources}
    unseen, folders = list(found.unseen), []
    result.inventory = result.inventory or []
    for folder in found.projects:
        if os.path.realpath(folder) in listed:
            continue
        own = _read(checker, folder, deadline)
        unseen += own.not_inventoried + [f"{folder} ({error.rstrip('.')})" for error in own.errors[:1]]
        new = [
            (one, source)
            for one in own.inventory or ()
            for source in one.sources
            if one.packages and os.path.realpath(source) not in listed
        ]
        for one, source in new:
            result.add_inventory(
                cast(Ecosystem, one.ecosystem), read_lines(one.packages.split("\n")), source=source
            )
            listed.add(os.path.realpath(source))
            result.found.append(source)
        folders += [min(source for _, source in new)] if new else []
    result.not_inventoried += unseen
    result.not_checked += [place for place in unseen if place not in result.not_checked]
    if folders:
        setting = f"[{checker.name}] {checker.setting}"
        result.notes.append(
            f"{plural(len(folders), 'project')} found but not checked for updates: "
            f"{some_of(folders, _NAMED)} (set check_found = true, or list them in {setting})"
        )


def _read(checker: ProjectChecker, folder: Path, deadline: Deadline) -> Result:
    if not deadline.remaining:
        return Result(not_inventoried=["further projects (no time was left to read them)"])
    try:
        return checker.read_found(folder, deadline.part(0.5))
    except CheckError as error:
        return Result(errors=[str(error)])
    except Exception as error:  # a stranger's files must not cost the other projects
        return Result(errors=[f"reading it failed with {type(error).__name__}"])
