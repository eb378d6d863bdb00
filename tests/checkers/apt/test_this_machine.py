"""The whole agent on this machine's real packages and sources, beside apt's own listing."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

from tests.lab.apt import parse_upgradable
from tests.lab.checking import agent_env
from tests.lab.tools import missing, need, need_root, need_security_source

pytestmark = pytest.mark.system

PROJECT = Path(__file__).parents[3]
NOBODY = 65534


@pytest.fixture(scope="module")
def upgradable(tmp_path_factory):
    """After an `apt-get update` into a folder of its own, which leaves the machine's lists as they are."""
    need_security_source()
    folder = tmp_path_factory.mktemp("native")
    (folder / "partial").mkdir()
    options = [f"-oDir::State::lists={folder}", f"-oDir::Cache={folder}"]
    subprocess.run([need("apt-get"), *options, "update"], check=True, capture_output=True)
    listing = subprocess.check_output(
        ["apt", *options, "list", "--upgradable"], env={"PATH": os.defpath}, text=True
    )
    return parse_upgradable(
        listing, subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    )


def assert_agrees(done, upgradable):
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    updates = {update["name"]: update for update in json.loads(done.stdout)["checkers"][0]["updates"]}
    found = {name: (update["current_version"], update["new_version"]) for name, update in updates.items()}
    assert found == {name: row[:2] for name, row in upgradable.items()}
    for name, (_, _, suites) in upgradable.items():
        if any(suite.endswith("-security") for suite in suites):
            assert updates[name]["type"] == "security"


def run_agent(python, env, **options):
    command = [python, "-m", "agent", "run", "--only", "apt", "--format", "json"]
    return subprocess.run(command, env=env, capture_output=True, text=True, **options)


def test_as_this_user(tmp_path, upgradable):
    assert_agrees(run_agent(sys.executable, agent_env(tmp_path)), upgradable)


def test_as_an_ordinary_user(upgradable):
    need_root()
    python = "/usr/bin/python{}.{}".format(*sys.version_info)
    if not os.path.exists(python):
        missing(python)
    # The checkout and its venv may lie where only root can read.
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        for package in "agent", "checkers", "protocol":
            shutil.copytree(PROJECT / package, home / package)
        for path in Path(sysconfig.get_path("purelib")).iterdir():
            if re.match("annotated|platformdirs|pydantic|shellingham|typer|typing_|update_agent-", path.name):
                subprocess.run(["cp", "-r", path, home], check=True)
        subprocess.run(["chown", "-R", f"{NOBODY}:{NOBODY}", home], check=True)
        env = {"HOME": name, "PATH": os.defpath}
        done = run_agent(python, env, cwd=home, user=NOBODY, group=NOBODY, extra_groups=[])
        assert_agrees(done, upgradable)
        assert (home / ".cache/update-agent/apt/lists").is_dir()
