"""The order of versions, as PHP's `version_compare` has it."""

import re
import string
from itertools import pairwise

_NUMBER = 4
_WORDS = (("dev", 0), ("a", 1), ("b", 2), ("RC", 3), ("rc", 3), ("#", _NUMBER), ("p", 5))
_UNKNOWN = -1
_LARGEST = 2**63 - 1
_DIGITS = frozenset(string.digits)
_LETTERS = frozenset(string.ascii_letters)


def newer(version: str, than: str) -> bool:
    return compare(version, than) > 0


def compare(left: str, right: str) -> int:
    """-1, 0 or 1."""
    if not left or not right:
        return bool(left) - bool(right)
    ours, theirs = _parts(left), _parts(right)
    while ours and theirs and ours != [""] and theirs != [""]:
        if order := _order(ours.pop(0), theirs.pop(0)):
            return order
    return _weight(ours) if ours else -_weight(theirs)


def satisfies(wordpress: str, required: str) -> bool:
    """Whether a core meets a `Requires at least`. Like core, takes 6.5-RC1 for 6.5, and 6.5 for 6.5.0."""
    return not newer(re.sub(r"^(\d+\.\d+)\.0$", r"\1", required.strip()), wordpress.partition("-")[0])


def _parts(version: str) -> list[str]:
    text = version.encode(errors="replace").decode("latin-1")  # PHP goes byte by byte
    parts = [text[0]] if text[0] != "." else ["", ""]
    for before, char in pairwise(text):
        turns = "." not in (before, char) and (before in _DIGITS) != (char in _DIGITS)
        kept = char in _DIGITS or char in _LETTERS or (turns and char not in "-_+")
        if (turns or not kept) and parts[-1]:
            parts.append("")
        if kept:
            parts[-1] += char
    return text.split(".") if text[0] == "#" else parts


def _order(left: str, right: str) -> int:
    ours, theirs = _number(left), _number(right)
    if ours is None or theirs is None:
        ours, theirs = _rank(left), _rank(right)
    return (ours > theirs) - (ours < theirs)


def _weight(extra: list[str]) -> int:
    """How the parts that only one version has make it compare."""
    for part in extra:
        if order := 1 if part[:1] in _DIGITS else _order(part, "#"):
            return order
    return 0


def _number(part: str) -> int | None:
    digits = re.match(r"0*([0-9]{1,20})", part)
    return min(int(digits[1]), _LARGEST) if digits else None


def _rank(part: str) -> int:
    if part[:1] in _DIGITS:
        return _NUMBER
    return next((rank for word, rank in _WORDS if part.startswith(word)), _UNKNOWN)
