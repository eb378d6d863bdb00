import json
import random

import pytest

from checkers.wordpress.versions import compare, satisfies
from tests.lab.wordpress_real import php

PIECES = [*"0129....-_+abpvx#~é ", "10", "01", "007", "9" * 20, "RC", "rc", "Rc", "dev", "beta", "pl"]


def test_order_agrees_with_php_on_generated_versions():
    dice = random.Random(1)

    def some(most):
        return "".join(dice.choices(PIECES, k=dice.randint(0, most)))

    pairs = [(stem + some(3), stem + some(3)) for stem in (some(4) for _ in range(50_000))]
    expected = php(
        "$pairs = json_decode(stream_get_contents(STDIN));"
        "echo json_encode(array_map(fn ($pair) => version_compare(...$pair), $pairs));",
        json.dumps(pairs),
    )
    assert set(expected) == {-1, 0, 1}
    assert [
        (pair, order) for pair, order in zip(pairs, expected, strict=True) if compare(*pair) != order
    ] == []


@pytest.mark.parametrize(
    ("older", "newer"),
    [("1.0", "1.0.0"), ("1.9", "1.10"), ("1.0-beta2", "1.0-RC1"), ("1.0", "1.0-pl1"), ("v2.0", "1.0")],
)
def test_order_is_neither_semver_nor_text(older, newer):
    assert (compare(older, newer), compare(newer, older)) == (-1, 1)


def test_a_version_of_thousands_of_digits_or_parts_compares():
    assert compare("9" * 8000, "1") == 1
    assert compare("1" + ".1" * 4000, "1") == 1


@pytest.mark.parametrize(
    ("core", "required", "met"),
    [("6.5", "6.5.0", True), ("6.5-RC1", "6.5", True), ("6.4.3", "6.5", False), ("6.4.3", "", True)],
)
def test_requirements(core, required, met):
    assert satisfies(core, required) == met
