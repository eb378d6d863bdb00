"""The hint under `--security`, run by the real pip."""

import pytest

from checkers.python import Python
from checkers.toolkit.hints import SecurityFixes
from tests.lab.checking import make_checker
from tests.lab.projects import run_hint
from tests.lab.pypi import installed_in, make_venv, pip


@pytest.mark.system
def test_a_fix_brings_the_update_that_it_needs_and_no_other(index, venv, tmp_path):
    for version in "1.0", "1.1":
        index.publish("needed", version)
        index.publish("regular", version)
        index.publish("flawed", version, requires=[f"needed>={version}"])
        if version == "1.0":
            pip(make_venv(venv), "install", "flawed", "regular")
    index.advise("flawed", "<1.1", "1.1")
    checker = make_checker(Python, tmp_path / "cache", environments=[str(venv)])
    run_hint(checker.hint(SecurityFixes(checker.check().updates)))
    assert installed_in(venv) == {"flawed": "1.1", "needed": "1.1", "regular": "1.0"}
