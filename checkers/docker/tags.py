"""Choosing a newer version tag of the same shape."""

import re
from collections.abc import Iterable

# Digits that count nothing: those in a commit's hash or in the name of an architecture.
_NO_NUMBER = (
    r"(?<![a-z0-9])(?:"
    r"(?:sha(?:256)?|git|commit)[-_.]?[0-9a-f]{6,}|g?(?=[0-9]*[a-f])[0-9a-f]{7,}"
    r"|(?:amd|arm|aarch|mips|ppc|riscv|loong|x|x86[-_])(?:32|64)?(?:le|el|-?v[0-9])?|i?[36]86|x86|s390x"
    r")(?![a-z0-9])"
)
_PIECE = re.compile(rf"{_NO_NUMBER}|([0-9]+)", re.IGNORECASE)
_YEARS = range(1990, 2100)


def is_version(tag: str) -> bool:
    return bool(_split(tag)[1])


def newest(running: str, tags: Iterable[str]) -> str | None:
    """The highest tag above `running` that differs from it only in its numbers."""
    shape, numbers = _split(running)
    higher = [
        (its_numbers, tag)
        for tag in tags
        for its_shape, its_numbers in [_split(tag)]
        if its_shape == shape and its_numbers > numbers and _same_scheme(numbers[0], its_numbers[0])
    ]
    return max(higher)[1] if higher else None


def _split(tag: str) -> tuple[str, list[int]]:
    shape = _PIECE.sub(lambda piece: "#" if piece[1] else piece[0], tag)
    return shape, [int(number) for number in _PIECE.findall(tag) if number]


def _same_scheme(running: int, offered: int) -> bool:
    """A date or a build number, as in 2021.12.16, does not follow on 10.11.4."""
    if offered in _YEARS and running < 1000:
        return False
    return len(str(offered)) <= len(str(running)) + 1
