import os

import pytest

from checkers.toolkit.deployed import deployed_by
from tests.lab.systems import sh
from tests.lab.tools import need

FILES = ["app/lock", "app/lock.bak", "caf\u00e9/a b", "loose/lock", "app2/lock"]


@pytest.fixture
def repository(tmp_path):
    for name in FILES:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    sh(need("git"), "init", "-q", cwd=tmp_path)
    return tmp_path


def test_it_names_the_files_and_folders_that_git_lists(repository):
    assert deployed_by(repository / "app") is None
    sh("git", "add", *FILES[1:3], cwd=repository)
    paths = {*FILES, *map(os.path.dirname, FILES), "absent"}
    listed = {name for name in paths if sh("git", "ls-files", name, cwd=repository)}
    assert {name for name in paths if deployed_by(repository / name)} == listed
    assert len(listed) == 4


@pytest.mark.parametrize("form", ["--index-version=3", "--index-version=4", "--split-index"])
def test_no_form_of_the_index_hides_a_tracked_file(repository, form):
    sh("git", "add", *FILES, cwd=repository)
    sh("git", "update-index", form, cwd=repository)
    assert all(deployed_by(repository / name) for name in FILES)


def test_an_index_that_is_no_file_counts_as_tracking(repository):
    os.mkfifo(repository / ".git/index")
    assert deployed_by(repository / "app/lock") == f"git tracks {repository}/app/lock"
