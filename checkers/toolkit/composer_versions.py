"""Composer's versions and constraints. No kept Python library reads its constraints."""

import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

DEV, ALPHA, BETA, RC, STABLE, PATCH = range(6)
STABILITIES = {"dev": DEV, "alpha": ALPHA, "beta": BETA, "rc": RC, "stable": STABLE}
_STAGES = {**STABILITIES, "a": ALPHA, "b": BETA, "patch": PATCH, "pl": PATCH, "p": PATCH}
_VERSION = re.compile(
    r"v?(\d{1,14}(?:\.\d{1,14}){0,3})"
    r"(?:[._-]?(stable|beta|b|rc|alpha|a|patch|pl|p)((?:[.-]?\d{1,14}(?!\d)){0,4}))?([.-]?dev)?(?:\+\S+)?"
)
_WILDCARD = re.compile(r"v?((?:\d{1,14}\.){0,3})[x*](?:\.[x*])*")
_TERM = re.compile(r"(\S+) +- +(\S+)|(\^|~|<>|[<>!=]?=?) *([^\s,^~<>=!]+)")
_ALIAS = re.compile(r" +as +\S+")
_LONGEST = 4000  # an advisory's ranges can fill a page
_TESTS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "": operator.eq,
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<>": operator.ne,
}


class Version(NamedTuple):
    numbers: tuple[int, ...]
    stage: int = STABLE
    serial: tuple[int, ...] = ()


_Bound = tuple[Callable[[Version, Version], bool], Version]


def parse(text: object) -> Version | None:
    """None for a branch, which has no order, and for what is no version."""
    if not (isinstance(text, str) and (match := _VERSION.fullmatch(text.strip().lower()))):
        return None
    numbers, stage, serial, dev = match.groups("")
    padded = (*map(int, numbers.split(".")), 0, 0, 0)[:4]
    return Version(
        padded, _STAGES.get(stage, DEV if dev else STABLE), tuple(map(int, re.findall(r"\d+", serial)))
    )


def accepts(constraint: str, version: Version) -> bool:
    """False too for what is no range of releases, such as a branch."""
    return any(all(test(version, bound) for test, bound in bounds) for bounds in _choices(constraint))


def is_range(constraint: str) -> bool:
    return bool(_choices(constraint))


@lru_cache(maxsize=8192)
def _choices(constraint: str) -> list[list[_Bound]]:
    choices = []
    for choice in re.split(r"\|\|?", _ALIAS.sub("", constraint[:_LONGEST].lower())):
        try:
            choices.append([bound for term in _TERM.findall(choice) for bound in _bounds(*term)])
        except ValueError:
            continue
    return choices


def _bounds(low: str, high: str, sign: str, text: str) -> list[_Bound]:
    if low:
        last, given = _written(high)
        is_whole = given > 2 or last.stage != STABLE
        return [*_bounds("", "", ">=", low), (operator.le, last) if is_whole else _below_next(last, given)]
    text, _, flag = text.partition("@")
    if not sign and (match := _WILDCARD.fullmatch(text or "*")):
        if not match[1]:
            return []
        first, given = _written(match[1].rstrip("."))
        return [(operator.ge, first._replace(stage=DEV)), _below_next(first, given)]
    version, given = _written(text)
    is_bare = version.stage == STABLE and "stable" not in text
    earliest = version._replace(stage=DEV) if is_bare else version
    if sign == "~":
        return [(operator.ge, earliest), _below_next(version, max(given - 1, 1))]
    if sign == "^":
        fixed = next((place for place in (1, 2) if version.numbers[place - 1] or place == given), 3)
        return [(operator.ge, earliest), _below_next(version, fixed)]
    if sign not in _TESTS:
        raise ValueError
    if is_bare and _TESTS[sign] is not operator.eq and STABILITIES.get(flag, STABLE) != STABLE:
        return [(_TESTS[sign], version._replace(stage=STABILITIES[flag]))]
    return [(_TESTS[sign], earliest if sign in ("<", ">=") else version)]


def _written(text: str) -> tuple[Version, int]:
    """With how many numbers were given."""
    if not (version := parse(text)):
        raise ValueError
    return version, len(re.findall(r"\d+", re.split(r"[^v\d.]", text)[0]))


def _below_next(version: Version, fixed: int) -> _Bound:
    *kept, last = version.numbers[:fixed]
    return operator.lt, Version((*kept, last + 1, 0, 0, 0)[:4], DEV)
