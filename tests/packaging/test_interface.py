"""What was written for the last release still fits: names, config keys, flags, routes and queries."""

import sys

import pytest

from tests.lab.systemd_software import LAST_RELEASE, PROJECT, released_install
from tests.lab.systems import sh

pytestmark = pytest.mark.system


def interface_of(folder):
    script = (PROJECT / "tests/lab/interface.py").read_text()
    return set(sh(sys.executable, "-c", script, cwd=folder).splitlines())


@pytest.fixture(scope="module")
def last():
    return interface_of(released_install(LAST_RELEASE))


@pytest.fixture(scope="module")
def present():
    return interface_of(PROJECT)


def test_all_that_was_offered_still_is(last, present):
    samples = {"checkers.Result.add takes name", "agent run --only repeats", "post /api/v1/report"}
    assert samples <= last
    assert "agent run --security" in present - last
    assert sorted(line for line in last - present if not line.startswith("needs ")) == []


def test_nothing_more_is_demanded(last, present):
    demands = [line for line in present - last if line.startswith("needs ")]
    subjects = {line: line.removeprefix("needs ").partition(": ")[0] for line in demands}
    assert sorted(line for line, subject in subjects.items() if subject in last) == []
