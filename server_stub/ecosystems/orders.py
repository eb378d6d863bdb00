"""The orders of versions that several ecosystems share."""

import re
from typing import Any

_PHP_WORDS = {"dev": 1, "a": 2, "b": 3, "RC": 4, "rc": 4, "p": 7}
_PHP_END, _PHP_NUMBER = 5, 6


def dpkg(version: str) -> Any:
    """By deb-version(7). univers has only a comparison, which is too slow for a feed's millions."""
    parts = re.fullmatch(r"(?:(\d+):)?(\d[A-Za-z\d.+~-]*?)(?:-([A-Za-z\d.+~]+))?(?<!-)", version)
    if not parts:
        return None

    def weight(letter: str) -> int:
        return -1 if letter == "~" else ord(letter) + 256 * (not letter.isalpha())

    def pieces(text: str) -> tuple[Any, ...]:
        pairs = re.findall(r"(\D*)(\d*)", text)  # the last is empty, and marks the end
        return tuple(((*map(weight, letters), 0), int(number or 0)) for letters, number in pairs)

    return int(parts[1] or 0), pieces(parts[2]), pieces(parts[3] or "0")


def php(version: str) -> Any:
    """PHP's version_compare. It knows a word by its beginning."""
    if not re.search(r"\d", version):
        return None

    def rank(part: str) -> tuple[int, int]:
        if part.isdigit():
            return _PHP_NUMBER, int(part)
        return next((place for word, place in _PHP_WORDS.items() if part.startswith(word)), 0), 0

    return *map(rank, re.findall(r"\d+|[A-Za-z]+", version)), (_PHP_END, 0)
