"""Generated cases, answered by the packages inside the real npm."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkers.npm import semver
from checkers.npm.inventory import npmrc
from checkers.npm.registry.jsonstream import JsonStream
from checkers.npm.registry.packument import Packument, Policy
from tests.lab.npm import with_npms_modules
from tests.lab.tools import need

LABELS = ["0", "1", "10", "alpha", "alpha.1", "alpha.10", "alpha.2", "beta", "rc-1", "RC", "1a", "0.x"]


@pytest.fixture
def dice():
    need("npm")
    return random.Random(1)


def some_version(dice):
    numbers = ".".join(dice.choices("00112", k=3))
    return numbers + dice.choice(["", "", f"-{dice.choice(LABELS)}"])


def some_partial(dice):
    if dice.random() < 0.5:
        return dice.choice(["", "", "", "v"]) + some_version(dice) + dice.choice(["", "", "", "+b.1"])
    parts = dice.choices("0012", k=dice.randint(0, 2))
    return ".".join(parts + dice.choices("xX*", k=dice.randint(not parts, 3 - len(parts))))


def some_range(dice):
    def term():
        sign = dice.choice(["", "", "=", "<", "<=", ">", ">=", "^", "^", "~", "~>"])
        return sign + dice.choice(["", "", " "]) + some_partial(dice)

    def alternative():
        if (roll := dice.random()) < 0.15:
            return f"{some_partial(dice)} - {some_partial(dice)}"
        if roll < 0.2:
            return dice.choice(["", "next", f"nonsense {term()}", "1.2.3.4", "1.1.0beta", "01.1.0"])
        return " ".join(term() for _ in range(dice.randint(1, 2)))

    return dice.choice(["||", " || "]).join(alternative() for _ in range(dice.choice([1, 1, 2, 3])))


@pytest.mark.parametrize("prereleases", [False, True])
def test_ranges_match_as_in_npm(dice, prereleases):
    ranges = [some_range(dice) for _ in range(2000)]
    cases = [(some_version(dice), text) for text in ranges for _ in range(15)]
    expected = with_npms_modules(
        """(require, [cases, includePrerelease]) => cases.map(([version, range]) =>
            require('semver').satisfies(version, range, {loose: true, includePrerelease}))""",
        [cases, prereleases],
    )
    assert 0.2 < sum(expected) / len(cases) < 0.8
    found = [
        semver.satisfies(semver.parse(version), text, prereleases=prereleases) for version, text in cases
    ]
    assert [case for case, ours, npms in zip(cases, found, expected, strict=True) if ours != npms] == []


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("1.0.0", "2.3.4"),
        ("~ 1.0", "~2.3.4"),
        ("^1", "^2.3.4"),
        ("1.x", "2.x"),
        ("1.0.*", "2.3.*"),
        (">=1 <2", "^2.3.4"),
    ],
)
def test_a_range_keeps_its_style(before, after):
    assert semver.restyled(before, "2.3.4") == after


def test_ranges_intersect_as_npm_says():
    need("npm")
    ranges = ["1.0.0", "^1.2.0", "~1.2.3", "<1.2.0", ">1.2.9 <2", ">=2", "1.0.0 || 3.x", "*"]
    pairs = [(one, other) for one in ranges for other in ranges]
    script = "(require, pairs) => pairs.map(pair => require('semver').intersects(...pair))"
    assert [semver.intersects(*pair) for pair in pairs] == with_npms_modules(script, pairs)


def test_versions_sort_as_in_npm(dice):
    versions = sorted({some_version(dice) for _ in range(1000)} | {"10.0.0", "2.10.0"})
    expected = with_npms_modules("(require, versions) => require('semver').sort(versions)", versions)
    assert sorted(versions, key=semver.parse) == expected


def test_the_version_is_picked_as_in_npm(dice):
    cases = []
    for _ in range(1500):
        texts = sorted({some_version(dice) for _ in range(8)})
        versions = {
            text: {
                "version": text,
                "deprecated": dice.choice(["", "", "old"]),
                "engines": dice.choice([{}, {}, {"node": ">=22"}, {"node": "^20"}, {"npm": "<9"}, ["node"]]),
            }
            for text in texts
        }
        tags = {"latest": dice.choice(texts), "next": dice.choice(texts)}
        wanted = dice.choice(["*", "latest", "next", dice.choice(texts), some_range(dice).strip() or "*"])
        cases.append(({"name": "a", "dist-tags": tags, "versions": versions}, wanted))
    expected = with_npms_modules(
        """(require, cases) => cases.map(([packument, wanted]) => {
            const pick = require('npm-pick-manifest')
            try { return pick(packument, wanted, {nodeVersion: '20.1.0', npmVersion: '10.0.0'}).version }
            catch { return null }
        })""",
        cases,
    )
    assert sum(map(bool, expected)) > 1000
    policy = Policy("latest", semver.parse("20.1.0"), semver.parse("10.0.0"), None)
    for (document, wanted), version in zip(cases, expected, strict=True):
        packument = Packument()
        packument.read(iter([json.dumps(document).encode()]))
        release = packument.pick(wanted, policy)
        assert (release and release.text) == version, (wanted, document)


def test_an_npmrc_is_read_as_in_npm(dice):
    text = "\n".join(
        [
            *(
                "; comment",
                " # comment",
                "a = 1 ; why",
                "b=x#y",
                r"c=x\#y\z",
                'd="q;\\n"',
                "e='s#'",
                "f",
                "g=",
            ),
            *("//h/p/:_auth=dXNlcg==", "a=2", "'k'=v", "list[]=1", "list[]=2", "[section]", "b=other"),
        ]
    )
    expected = with_npms_modules("(require, text) => require('ini').parse(text)", text)
    del expected["section"]
    assert npmrc.parse(text) == {**expected, "f": "true", "list": "\n".join(expected["list"])}


@given(st.text(alphabet="0129.xv^~<>=|-+ *a²"))
def test_no_text_breaks_the_range_parser(text):
    assert semver.is_range(text) or not semver.satisfies(semver.Version(1, 0, 0), text)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=6,
)


@given(st.dictionaries(st.text(), JSON, max_size=4), st.integers(1, 9), st.sampled_from([None, 2]))
def test_json_reads_the_same_wherever_it_is_cut_and_never_passes_unfinished(document, size, indent):
    def read(data):
        stream = JsonStream(data[at : at + size] for at in range(0, len(data), size))
        return {key: stream.value() for key in stream.keys()}  # noqa: SIM118

    data = json.dumps(document, indent=indent, ensure_ascii=False).encode()
    assert read(data) == document
    with pytest.raises(ValueError, match="unfinished"):
        read(data[:-1])
