"""The tests that are marked `debian13` or `only_debian13`, run inside Debian 13."""

import re

import pytest

from tests.lab.debian13 import PROJECT, Debian13

FOLDERS = sorted(
    {
        str(file.parent.relative_to(PROJECT))
        for file in PROJECT.glob("tests/*/**/test_*.py")
        if re.search(r"mark\.(only_)?debian13", file.read_text())
    }
)


@pytest.mark.timeout(2400)  # on a new machine the first also waits for the root to be built
@pytest.mark.parametrize("folder", FOLDERS)
def test_on_debian_13(folder):
    with Debian13() as system:
        done = system.pytest(f"-m 'debian13 or only_debian13' {folder}/test_*.py")
    assert done.returncode == 0 and "skipped" not in done.stdout.splitlines()[-1], done.stdout + done.stderr
