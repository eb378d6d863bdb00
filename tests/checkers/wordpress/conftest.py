import pytest

from checkers.wordpress import WordPress
from tests.lab.checking import make_checker
from tests.lab.wordpress import FakeDirectory, make_core


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def api():
    with FakeDirectory() as directory:
        yield directory


@pytest.fixture
def site(tmp_path):
    return make_core(tmp_path / "site")


@pytest.fixture
def content(site):
    return site / "wp-content"


@pytest.fixture
def checker(api, tmp_path):
    def make(*sites, **settings):
        settings = {"api_url": api.url, "sites": [str(site) for site in sites], **settings}
        return make_checker(WordPress, tmp_path / "cache", **settings)

    return make


@pytest.fixture
def check(checker):
    return lambda *sites, **settings: checker(*sites, **settings).check()
