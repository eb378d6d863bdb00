import pytest

from checkers.apt import Apt
from checkers.apt.native import versions
from tests.lab.apt import AptRoot
from tests.lab.checking import make_checker
from tests.lab.hints import without_sudo
from tests.lab.tools import need_python_apt


@pytest.fixture
def apt(tmp_path, monkeypatch):
    root = AptRoot(tmp_path)
    monkeypatch.setenv("APT_CONFIG", str(root.config))
    monkeypatch.delenv("INVOCATION_ID", raising=False)
    without_sudo(monkeypatch)
    return root


@pytest.fixture(params=["python-apt", "commands"])
def backend(request, tmp_path, monkeypatch):
    """Every test that uses this runs with python3-apt and without it."""
    if request.param == "commands":
        python = tmp_path / "python-without-apt"
        python.write_text(f'#!/bin/sh\nexec {versions.SYSTEM_PYTHON} -S "$@"\n')
        python.chmod(0o755)
        monkeypatch.setattr(versions, "SYSTEM_PYTHON", str(python))
    else:
        need_python_apt()
        monkeypatch.delattr(versions, "_from_policy")


@pytest.fixture
def check(backend, check_once):
    return check_once


@pytest.fixture
def check_once(apt, tmp_path):
    """Runs the checker. The result also has `by_name`, `hint`, and its notes and errors as one text each."""

    def run(ignore=(), **settings):
        checker = make_checker(Apt, tmp_path / "cache", **settings)
        result = checker.check()
        result.by_name = {update.name: update for update in result.updates}
        result.hint = checker.hint([update for update in result.updates if update.name not in ignore])
        result.said, result.error = "; ".join(result.notes), "\n".join(result.errors)
        return result

    return run
