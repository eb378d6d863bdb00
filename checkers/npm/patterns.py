"""Finding folders by pattern. Unlike glob, this tells a folder that it cannot read from an empty one."""

import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from checkers.base import CheckError
from checkers.deadline import Deadline
from checkers.npm.territory import ABSENT, unreadable

_WILDCARD = re.compile(r"[*?[]")
_CHOICE = re.compile(r"\{([^{},]*,[^{}]{0,1000})\}")
_MAX_CHOICES = 64


def find(base: Path, pattern: str, errors: list[str], deadline: Deadline | None = None) -> list[Path]:
    """The folders that match, sorted. Takes `*`, `?`, `[a-z]`, `{a,b}` and `**`."""
    found: set[Path] = set()
    for choice in _choices(pattern):
        folders = {base}
        for part in Path(choice).parts:
            ahead, folders = sorted(folders), set()
            for match in (match for folder in ahead for match in _step(folder, part, errors)):
                if deadline and not deadline.remaining:
                    raise CheckError(f"No time was left to search {base / pattern}. Use a narrower pattern.")
                folders.add(match)
        found |= folders
    return sorted(found)


def exists(path: Path, errors: list[str]) -> bool:
    try:
        path.lstat()
    except (*ABSENT, ValueError):
        return False
    except OSError as error:
        errors.append(str(unreadable(path.parent, error)))
        return False
    return True


def _choices(pattern: str) -> list[str]:
    choices = [pattern]
    while len(choices) < _MAX_CHOICES and (first := next(filter(None, map(_CHOICE.search, choices)), None)):
        choices.remove(text := first.string)
        choices += [text[: first.start()] + word + text[first.end() :] for word in first[1].split(",")]
    return choices


def _step(folder: Path, part: str, errors: list[str]) -> Iterator[Path]:
    if part == "**":
        ahead = [folder]
        while ahead:
            yield (here := ahead.pop())
            ahead += [child for child in _children(here, errors) if not os.path.islink(child)]
    elif _WILDCARD.search(part):
        yield from (
            child
            for child in _children(folder, errors)
            if fnmatchcase(child.name, part) or child.name == part
        )
    elif exists(folder / part, errors):
        yield folder / part


def _children(folder: Path, errors: list[str]) -> list[Path]:
    try:
        names = os.listdir(folder)
    except ABSENT:
        return []
    except OSError as error:
        errors.append(str(unreadable(folder, error)))
        return []
    visible = (folder / name for name in names if not name.startswith(".") and name != "node_modules")
    return [child for child in visible if os.path.isdir(child)]
