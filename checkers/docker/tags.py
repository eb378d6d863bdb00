"""Reading versions in tags, and telling which tags follow on another."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

# Digits that count nothing: those in a commit's hash or in the name of an architecture.
_PIECE = re.compile(
    r"(?<![a-z0-9])(?:"
    r"(?P<hash>(?:sha(?:256)?|git|commit)[-_.]?[0-9a-f]{6,}|g?(?=[0-9]*[a-f])[0-9a-f]{7,})"
    r"|(?:amd|arm|aarch|mips|ppc|riscv|loong|x|x86[-_])(?:32|64)?(?:le|el|-?v[0-9])?|i?[36]86|x86|s390x"
    r")(?![a-z0-9])|(?P<number>[0-9]+)",
    re.IGNORECASE,
)
_PRERELEASE = re.compile(
    r"(?<=[0-9])(?:[-._]?(?:alpha|beta|rc|pre(?:view)?)(?:\.?[0-9]+)?|[ab][0-9]{1,2})\b", re.I
)
_UNRELEASED = re.compile(r"(?<![a-z])(?:dev(?:el(?:op)?)?|nightly|snapshot|canary|edge|unstable|test)", re.I)
# A second product's version, as in 2.14-pg15. After these words, a number only counts builds.
_PRODUCT = re.compile(
    r"(?<![a-z])(?!(?:ls|rc|alpha|beta|pre|preview|build|rev|patch|v)[-_.]?#)[a-z]{2,}[-_.]?#", re.I
)
_YEARS = range(1990, 2100)
_ALIASES = (
    *("alpha", "beta", "branched", "canary", "dev", "devel", "develop", "edge", "experimental"),
    *("next", "nightly", "preview", "rawhide", "rc", "snapshot", "testing", "unstable"),
)
_MOST_BUILDS = 100


class Line(NamedTuple):
    """Versions that follow on each other without a break."""

    tags: list[str]
    """The highest first."""
    leaps: int
    """How many lie between the running version and these, such as from 5.1.4 to 20.04.1."""


class _Version(NamedTuple):
    shape: str
    numbers: tuple[int, ...]

    @property
    def majors(self) -> list[int]:
        ends = [self.shape.index("#") + 1, *(product.end() for product in _PRODUCT.finditer(self.shape))]
        return [self.numbers[self.shape.count("#", 0, end) - 1] for end in ends]

    @property
    def leading(self) -> tuple[int, ...]:
        """16.3 of 16.3-alpine3.19."""
        dotted = re.search(r"#(\.#)*", self.shape)
        return self.numbers[: dotted[0].count("#") if dotted else 0]


def is_version(tag: str) -> bool:
    return bool(_read(tag).numbers)


def higher(running: str, tags: Iterable[str], *, same_major: bool = False) -> list[str]:
    """The tags above `running` that differ from it only in their numbers, the highest first.

    A pre-release is also followed by releases, and by no other pre-release once there is one.
    """
    tags, own, release = list(tags), _read(running), _read(_PRERELEASE.sub("", running))
    if not own.numbers:
        return []
    if release != own and (found := _above(release, tags, same_major, or_equal=True)):
        return found
    return _above(own, tags, same_major, or_equal=False)


def lines(running: str, candidates: Sequence[str]) -> list[Line]:
    """`candidates` in their order. A line ends with its major version, or where the numbers leap."""
    found: list[Line] = []
    leaps = 0
    for lower, upper in pairwise([running, *reversed(candidates)]):
        low, up = _read(lower).leading, _read(upper).leading
        leap = up[0] - low[0] > 2 or (up[0] == low[0] and len(low) > 1 and up[1] - low[1] > 20)
        leaps += leap
        if not found or leap or up[0] != low[0]:
            found.append(Line([], leaps))
        found[-1].tags.insert(0, upper)
    return found[::-1]


def likely_latest(running: str, lines: Sequence[Line]) -> list[str]:
    """The tags that may be the same image as `latest`, the likeliest first.

    A count of builds can start anew, so that 1.0.5-ls41 follows on 1.0.5-ls126.
    """
    top = lines[0].tags
    version = _read(top[0]).leading
    builds = [tag for tag in reversed(top) if _read(tag).leading == version]
    return [*(line.tags[0] for line in lines), running, *top[1:4], *builds[:_MOST_BUILDS]]


def unreleased_aliases(tag: str, tags: Collection[str]) -> list[str]:
    """Those of `tags` that would name what is still in the making: `devel`, or `edge-slim` for 2.0-slim."""
    suffix = variant[0] if (variant := re.search(r"-[a-z].*", tag)) else ""
    names = dict.fromkeys(name + end for name in _ALIASES for end in ("", suffix))
    return [name for name in names if name in tags]


def same_minor(one: str, other: str) -> bool:
    return _read(one).leading[:2] == _read(other).leading[:2]


def major(tag: str) -> int:
    return _read(tag).numbers[0]


def higher_in_another_shape(running: str, tags: Iterable[str], *, same_major: bool) -> str | None:
    """A release that shows that the publisher went on without this shape, as with a retired -buster."""
    own, found = _read(running), []
    for tag in tags:
        its = _read(tag)
        if (
            its.shape != own.shape
            and its.leading[: len(own.leading)] > own.leading
            and its.leading[0] - own.leading[0] <= (0 if same_major else 1)
            and own.shape.partition("#")[0].lstrip("v") == its.shape.partition("#")[0].lstrip("v")
            and not (_PRERELEASE.search(tag) or _UNRELEASED.search(tag) or "*" in its.shape)
        ):
            found.append((its.leading, -len(tag), tag))
    return max(found)[2] if found else None


def _read(tag: str) -> _Version:
    shape = _PIECE.sub(lambda piece: "#" if piece["number"] else "*" if piece["hash"] else piece[0], tag)
    return _Version(shape, tuple(int(number) for _, number in _PIECE.findall(tag) if number))


def _above(own: _Version, tags: list[str], same_major: bool, *, or_equal: bool) -> list[str]:
    found = [
        (its.numbers, tag)
        for tag in tags
        if (its := _read(tag)).shape == own.shape
        and (its.numbers > own.numbers or (or_equal and its.numbers == own.numbers))
        and _same_scheme(own.numbers[0], its.numbers[0])
        and not (same_major and its.majors != own.majors)
    ]
    return [tag for _, tag in sorted(found, reverse=True)]


def _same_scheme(running: int, offered: int) -> bool:
    """A date or a build number, as in 2021.12.16, does not follow on 10.11.4."""
    if offered in _YEARS and running < 1000:
        return False
    return len(str(offered)) <= len(str(running)) + 1
