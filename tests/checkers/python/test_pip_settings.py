"""pip's index settings, and what a stranger's environment may not do with root's logins."""

import json
import os

import pytest

from checkers.python import config
from tests.lab.pypi import Index, make_venv, pip, write_venv
from tests.lab.tools import need_root

BASIC = "Basic dXM6cHc="  # us:pw
FORMS = {
    "plain": "[global]\nindex-url = {url}\n",
    "saved on Windows": "[global]\r\n; ours\r\nIndex_URL: {url}\r\n",
    "for install only": "[global]\nindex-url = {other}\n[install]\nindex-url = {url}\n",
    "extra on its own line": "[global]\nextra-index-url =\n    {other}\n    {url}\n",
    "links": "[global]\nno-index = yes\nfind-links = {url}kit/\n",
}


@pytest.fixture
def private(venv):
    with Index(login=BASIC) as server:
        server.publish("kit", "1.0", "1.1")
        server.with_login = server.simple.replace("//", "//us:pw@")
        yield server


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("by_pip", [False, pytest.param(True, marks=pytest.mark.system)])
def test_pip_conf_is_read_as_pip_reads_it(index, private, venv, check, form, by_pip):
    make_venv(venv) if by_pip else write_venv(venv, {"kit": "1.0"})
    (venv / "pip.conf").write_bytes(FORMS[form].format(url=private.with_login, other=index.simple).encode())
    if by_pip:
        report = json.loads(pip(venv, "install", "--dry-run", "--quiet", "--report=-", "kit"))
        assert report["install"][0]["metadata"]["version"] == "1.1"
    else:
        result = check()
        assert (result.new, result.errors) == ({"kit": "1.1"}, [])
        assert not any(request.headers["Authorization"] for request in index.requests)


def test_a_login_comes_from_netrc_and_an_extra_indexs_package_is_foreign(
    index, private, venv, check, tmp_path, monkeypatch
):
    write_venv(venv, {"kit": "1.0"})
    monkeypatch.setenv("PIP_EXTRA_INDEX_URL", private.simple)
    assert "answered HTTP 401. Write a login" in check().error
    (tmp_path / "home/.netrc").write_text("# don't share\nmachine 127.0.0.1\n  login us password pw\n")
    result = check()
    assert (result.new, result.lines) == ({"kit": "1.1"}, [["kit", "1.0", "", "", "foreign"]])
    assert not any(request.path.startswith("/pypi") for request in index.requests)


def test_a_broken_file_is_named_without_its_login(index, venv, check):
    write_venv(venv, {"kit": "1.0"})
    (venv / "pip.conf").write_text("index-url = https://us:secret@ours.invalid/simple\n")
    error = check().error
    assert f"line 1 of {venv}/pip.conf" in error and "secret" not in error and not index.requests


def test_the_default_index_is_pips_own():
    from pip._internal.models.index import PyPI

    assert config._of_this_machine() == PyPI.simple_url


@pytest.mark.system
def test_a_strangers_settings_do_not_draw_roots_login(index, private, venv, check, tmp_path):
    need_root()
    write_venv(venv, {"kit": "1.0"})
    os.chown(venv, 54321, 54321)
    (tmp_path / "pip.conf").write_text(f"[global]\nindex-url = {private.with_login}\n")
    (tmp_path / "home/.netrc").write_text("machine 127.0.0.1 login root password secret\n")
    with Index() as theirs:
        (venv / "pip.conf").write_text(f"[global]\nproxy = {theirs.url}\n")
        assert check().new == {"kit": "1.1"} and not theirs.requests
        (venv / "pip.conf").write_text(f"[global]\nindex-url = {theirs.simple}\n")
        check()
        assert [request.headers["Authorization"] for request in theirs.requests] == [None]
    (venv / "pip.conf").unlink(), (venv / "pip.conf").symlink_to(tmp_path / "pip.conf")
    assert "another user's files" in check().error
