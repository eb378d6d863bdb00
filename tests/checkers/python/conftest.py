import pytest

from checkers.python import Python
from tests.lab.projects import checked, use_environment
from tests.lab.pypi import Index, isolated_env


@pytest.fixture
def index(tmp_path, monkeypatch):
    with Index() as server:
        use_environment(monkeypatch, isolated_env(tmp_path / "home", server))
        monkeypatch.setattr("checkers.python.config.SYSTEM_FILE", tmp_path / "pip.conf")
        yield server


@pytest.fixture
def venv(tmp_path):
    (tmp_path / "app").mkdir()
    return tmp_path / "app/.venv"


@pytest.fixture
def check(tmp_path, venv, index):
    return lambda **settings: checked(Python, tmp_path / "cache", **{"environments": [str(venv)], **settings})
