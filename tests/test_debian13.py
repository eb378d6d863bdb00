"""The tests that are marked `debian13` or `only_debian13`, run inside Debian 13."""

import re

import pytest

from tests.lab.debian13 import Debian13
from tests.lab.systemd_software import PROJECT

# Only these are collected: that root lacks the receiver's libraries, which other files import.
MARKED = sorted(
    file.relative_to(PROJECT)
    for file in PROJECT.glob("tests/*/**/test_*.py")
    if re.search(r"mark\.(only_)?debian13", file.read_text())
)


@pytest.fixture(scope="module")
def system(system_test):
    with Debian13() as booted:
        yield booted


@pytest.mark.timeout(2400)  # on a new machine the first also waits for the root to be built
@pytest.mark.parametrize("folder", sorted({str(file.parent) for file in MARKED}))
def test_on_debian_13(system, folder):
    files = " ".join(str(file) for file in MARKED if str(file.parent) == folder)
    done = system.pytest(f"-m 'debian13 or only_debian13' {files}")
    assert done.returncode == 0 and "skipped" not in done.stdout.splitlines()[-1], done.stdout + done.stderr
