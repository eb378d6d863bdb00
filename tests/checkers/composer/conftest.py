import pytest

from checkers.composer import Composer
from tests.lab.composer import Repository, isolated_env
from tests.lab.projects import checked, use_environment


@pytest.fixture
def packagist(tmp_path, monkeypatch):
    with Repository() as server:
        use_environment(monkeypatch, isolated_env(tmp_path / "home", server))
        yield server


@pytest.fixture
def app(tmp_path):
    return tmp_path / "app"


@pytest.fixture
def check(tmp_path, app, packagist):
    return lambda **settings: checked(Composer, tmp_path / "cache", **{"projects": [str(app)], **settings})
