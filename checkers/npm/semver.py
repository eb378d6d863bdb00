"""Versions and ranges, as npm's semver package reads them in its loose mode."""

import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

_MAX_LENGTH = 256
_NUMBER = r"\d{1,16}"
_LABELS = r"[0-9A-Za-z-]+(?:\.[0-9A-Za-z-]+)*"
_PART = rf"({_NUMBER}|[xX*])"
_BUILD = re.compile(rf"\+{_LABELS}")
_VERSION = re.compile(rf"[v= ]*({_NUMBER})\.({_NUMBER})\.({_NUMBER})(?:-?({_LABELS}))?(?:\+{_LABELS})?", re.A)
_TERM = re.compile(rf"(~>?|\^|[<>]?=?)[v=]*{_PART}(?:\.{_PART}(?:\.{_PART}(?:-?({_LABELS}))?)?)?", re.A)
_GAP = re.compile(r"(?<=[<>=~^]) ")
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}

Labels = tuple[tuple[int, int | str], ...]
_RELEASE: Labels = ((2, 0),)  # sorts after every prerelease, whose numbers start with 0 and words with 1
_EARLIEST: Labels = ((0, 0),)


class Version(NamedTuple):
    """Compares in semver's order."""

    major: int
    minor: int
    patch: int
    labels: Labels = _RELEASE

    @property
    def is_prerelease(self) -> bool:
        return self.labels != _RELEASE


class _Bound(NamedTuple):
    test: Callable[[Version, Version], bool]
    version: Version


class _Term(NamedTuple):
    """`^1.2` has the sign `^` and the numbers 1 and 2: those before the first wildcard."""

    sign: str
    numbers: tuple[int, ...]
    labels: Labels
    number_after_wildcard: bool

    def first(self, labels: Labels) -> Version:
        """The lowest version with these numbers. `labels` stand in where the term is partial."""
        major, minor, patch = (*self.numbers, 0, 0, 0)[:3]
        return Version(major, minor, patch, self.labels if len(self.numbers) == 3 else labels)

    def after(self, kept: int, labels: Labels = _EARLIEST) -> Version:
        """The lowest version above all that share the first `kept` numbers."""
        *same, last = self.numbers[:kept]
        major, minor, patch = (*same, last + 1, 0, 0)[:3]
        return Version(major, minor, patch, labels)


def parse(text: object) -> Version | None:
    match = isinstance(text, str) and len(text) <= _MAX_LENGTH and _VERSION.fullmatch(text.strip())
    return Version(int(match[1]), int(match[2]), int(match[3]), _labels(match[4])) if match else None


def is_range(text: str) -> bool:
    return bool(_alternatives(text, False))


def satisfies(version: Version, text: str, *, prereleases: bool = False) -> bool:
    """Without `prereleases`, a prerelease fits only a range that names one of the same release."""
    return any(
        all(test(version, bound) for test, bound in bounds)
        and (
            prereleases
            or not version.is_prerelease
            or any(bound.is_prerelease and bound[:3] == version[:3] for _, bound in bounds)
        )
        for bounds in _alternatives(text, prereleases)
    )


def intersects(one: str, other: str) -> bool:
    """If two ranges share a version, they share one at or just above a bound."""
    bounds = [bound.version for text in (one, other) for each in _alternatives(text, False) for bound in each]
    probes = [Version(0, 0, 0), *bounds, *(Version(*bound[:2], bound.patch + 1) for bound in bounds)]
    return any(satisfies(probe, one) and satisfies(probe, other) for probe in probes)


def same_line(one: Version, other: Version) -> bool:
    """Whether a caret range can hold both."""
    kept = 1 if one.major else 2 if one.minor else 3
    return one[:kept] == other[:kept]


def restyled(text: str, version: str) -> str:
    """A range for `version` in the style of `text`. A style with several bounds becomes a caret."""
    term = _term(_GAP.sub("", text))
    if term and (term.sign in ("^", "~", "~>", ">=") or (term.sign in ("", "=") and len(term.numbers) == 3)):
        return term.sign + version
    if term and not term.sign and term.numbers and "-" not in version:
        count = len(term.numbers)
        return ".".join(version.split(".")[:count] + text.split(".")[count:])
    return f"^{version}"


def _labels(text: str | None) -> Labels:
    if not text:
        return _RELEASE
    return tuple((0, int(label)) if label.isdigit() else (1, label) for label in text.split("."))


@lru_cache(maxsize=1024)
def _alternatives(text: str, prereleases: bool) -> list[list[_Bound]]:
    floor = _EARLIEST if prereleases else _RELEASE
    anything = _Bound(operator.ge, Version(0, 0, 0, floor))
    alternatives = []
    for alternative in text.split("||"):
        bounds = _bounds(" ".join(_BUILD.sub("", alternative).split()), floor)
        if bounds is not None:
            alternatives.append([bound for bound in bounds if bound != anything])
    return [[]] if [] in alternatives else alternatives


def _bounds(text: str, floor: Labels) -> list[_Bound] | None:
    """Words that make no sense are dropped; None when no other is left."""
    if not text:
        return []
    ends = [_term(word) for word in text.split(" - ")]
    if len(ends) == 2 and ends[0] and ends[1] and {ends[0].sign, ends[1].sign} <= {"", "="}:
        return _between(ends[0], ends[1], floor)
    terms = [term for word in _GAP.sub("", text).split() if (term := _term(word))]
    terms = [term for term in terms if not term.number_after_wildcard or term.sign in ("^", "~", "~>")]
    return [bound for term in terms for bound in _expand(term, floor)] if terms else None


def _term(word: str) -> _Term | None:
    if not (match := len(word) <= _MAX_LENGTH and _TERM.fullmatch(word)):
        return None
    parts = [part or "x" for part in match.group(2, 3, 4)]
    count = next((index for index, part in enumerate(parts) if not part.isdigit()), 3)
    numbers = tuple(map(int, parts[:count]))
    return _Term(match[1], numbers, _labels(match[5]), any(part.isdigit() for part in parts[count:]))


def _between(low: _Term, high: _Term, floor: Labels) -> list[_Bound]:
    first = low.first(floor)
    start = _Bound(operator.ge, first if first.is_prerelease else first._replace(labels=floor))
    return [start, *_expand(high._replace(sign="<="), floor)]


def _expand(term: _Term, floor: Labels) -> list[_Bound]:
    sign, count = term.sign, len(term.numbers)
    if not count:
        return [_Bound(operator.lt, Version(0, 0, 0, _EARLIEST))] if sign in ("<", ">") else []
    start = _Bound(operator.ge, term.first(floor))
    if sign == "^":
        kept = next((place for place, number in enumerate(term.numbers, 1) if number), count)
        return [start, _Bound(operator.lt, term.after(kept))]
    if sign.startswith("~"):
        return [start, _Bound(operator.lt, term.after(2))]
    if count == 3:
        return [_Bound(_TESTS[sign or "="], start.version)]
    end = _Bound(operator.lt, term.after(count))
    return {
        ">=": [start],
        "<=": [end],
        ">": [_Bound(operator.ge, term.after(count, floor))],
        "<": [_Bound(operator.lt, term.first(_EARLIEST))],
    }.get(sign, [start, end])
