"""The order of versions, as each release's own package manager has it."""

import re
from collections.abc import Callable
from functools import cmp_to_key, lru_cache
from typing import Any

from univers import debian
from univers.versions import SemverVersion

from protocol.report import MAX_VERSION


@lru_cache(maxsize=16_384)
def version_key(release: str, version: str) -> Any:
    """Comparable with the keys of the same release. None if `version` is no version of that kind."""
    if len(version) > MAX_VERSION or not version.isascii():
        return None
    return _KEYS[re.split("[:-]", release)[0]](version)


@lru_cache(maxsize=32_768)
def _compare_debian(one: str, other: str) -> int:
    """A kernel's thousands of flaws have a few hundred fixed versions between them."""
    return int(debian.compare_versions(one, other))


_debian_key = cmp_to_key(_compare_debian)


def _debian(version: str) -> Any:
    valid = re.fullmatch(r"(\d+:)?\d[\w.+~-]*(?<!-)", version) and debian.is_valid_debian_version(version)
    return _debian_key(version) if valid else None


def _npm(version: str) -> Any:
    """The library would make a version of anything that starts with a digit."""
    plain = re.fullmatch(r"[v=]?(\d+(?:\.\d+){0,2}(?:-[0-9A-Za-z.-]+)?)(?:\+[0-9A-Za-z.-]+)?", version)
    try:
        return SemverVersion(plain[1]).value.precedence_key if plain else None
    except ValueError:
        return None


_APK_SUFFIXES = ["alpha", "beta", "pre", "rc", "", "cvs", "svn", "git", "hg", "p"]
_APK = re.compile(
    rf"(\d+)((?:\.\d+)*)([a-z]?)((?:_(?:{'|'.join(filter(None, _APK_SUFFIXES))})\d*)*)"
    r"(?:~([0-9a-f]+))?(?:-r(\d+))?"
)


def _apk(version: str) -> Any:
    """By apk-package(5). univers refuses real ones, such as 1.2.4_git20230717-r4."""
    if not (parts := _APK.fullmatch(version)):
        return None
    first, rest, letter, suffixes, commit, revision = parts.groups()
    # After the first number, one with a leading zero is compared as text.
    numbers = [(0, number) if number[0] == "0" else (1, int(number)) for number in rest.split(".")[1:]]
    named = [*re.findall(r"_([a-z]+)(\d*)", suffixes), ("", "")]
    ranks = [(_APK_SUFFIXES.index(name), int(number or -1)) for name, number in named]
    return int(first), tuple(numbers), letter, tuple(ranks), commit or "", int(revision or -1)


_PHP_WORDS = {"dev": 1, "a": 2, "b": 3, "RC": 4, "rc": 4, "p": 7}
_PHP_END, _PHP_NUMBER = 5, 6


def _php(version: str) -> Any:
    """PHP's version_compare, which WordPress uses. It knows a word by its beginning."""
    if not re.search(r"\d", version):
        return None

    def rank(part: str) -> tuple[int, int]:
        if part.isdigit():
            return _PHP_NUMBER, int(part)
        return next((place for word, place in _PHP_WORDS.items() if part.startswith(word)), 0), 0

    return *map(rank, re.findall(r"\d+|[A-Za-z]+", version)), (_PHP_END, 0)


_KEYS: dict[str, Callable[[str], Any]] = {
    "Debian": _debian,
    "Ubuntu": _debian,
    "Alpine": _apk,
    "npm": _npm,
    "wordpress": _php,
}
