"""The agent as pip, pipx and uv install it, away from the checkout.

UPDATE_TEST_PYTHON names another interpreter to install for.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab.apt import SECURITY, AptRoot, package
from tests.lab.checking import agent_env
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_software import CONSTRAINTS, copy_project
from tests.lab.systems import sh

pytestmark = pytest.mark.system

PYTHON = os.environ.get("UPDATE_TEST_PYTHON", sys.executable)
TOOLS = Path(sys.executable).parent


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    clone = copy_project(tmp_path_factory.mktemp("clone"))
    git = ["git", "-C", clone, "-c", "user.name=Lab", "-c", "user.email=lab@example.com"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "--message=All"]):
        sh(*git, *step)
    dist = tmp_path_factory.mktemp("dist")
    sh(TOOLS / "uv", "build", "--out-dir", dist, clone)  # by way of the source archive
    [wheel] = dist.glob("*.whl")
    return {"wheel": wheel, "git": f"git+{clone.as_uri()}"}


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with ReceiverProcess(tmp_path_factory.mktemp("receiver")) as running:
        running.secret = running.token()
        yield running


def with_pip(source, folder):
    sh(PYTHON, "-m", "venv", "--without-pip", folder)
    sh(TOOLS / "pip", "--python", folder / "bin/python", "install", "--no-compile", "-c", CONSTRAINTS, source)


def with_pipx(source, folder):
    places = {"PIPX_HOME": folder, "PIPX_BIN_DIR": folder / "bin", "PIPX_MAN_DIR": folder / "man"}
    options = ["--python", PYTHON, f"--pip-args=--no-compile --constraint={CONSTRAINTS}"]
    sh(TOOLS / "pipx", "install", *options, source, env=os.environ | places)


def with_uv(source, folder):
    places = {"UV_TOOL_DIR": folder / "tools", "UV_TOOL_BIN_DIR": folder / "bin"}
    sh(
        TOOLS / "uv",
        "tool",
        "install",
        "--python",
        PYTHON,
        "-c",
        CONSTRAINTS,
        source,
        env=os.environ | places,
    )


@pytest.fixture(
    scope="module",
    params=[(tool, source) for tool in (with_pip, with_pipx, with_uv) for source in ("wheel", "git")],
    ids=lambda case: f"{case[0].__name__}-{case[1]}",
)
def commands(request, sources, tmp_path_factory):
    install, source = request.param
    folder = tmp_path_factory.mktemp("installed")
    install(sources[source], folder)
    return folder / "bin"


def run(command, *arguments, env=None):
    return subprocess.run([command, *arguments], env=env, cwd="/", input="", capture_output=True, text=True)


def test_it_finds_a_security_update_and_reports_it(commands, receiver, tmp_path):
    apt = AptRoot(tmp_path)
    apt.install(package("curl", "1"))
    apt.publish("security", SECURITY, package("curl", "2"))
    config = f'hostname = "{commands.parent.name}"\ncheckers = ["apt"]\n[server]\nurl = "{receiver.url}"'
    env = agent_env(tmp_path, config, APT_CONFIG=apt.config, UPDATE_AGENT_TOKEN=receiver.secret)
    done = run(commands / "agent", "run", "--format", "json", env=env)
    assert done.returncode == 0, done.stderr + done.stdout
    [update] = json.loads(done.stdout)["checkers"][0]["updates"]
    assert (update["name"], update["new_version"], update["type"]) == ("curl", "2", "security")
    statuses = {machine["hostname"]: machine["status"] for machine in receiver.machines()}
    assert statuses[commands.parent.name] == "security"


def test_setup_has_its_units_and_every_checker_loads(commands, tmp_path):
    python = (commands / "update-agent").resolve().with_name("python")
    units = "from agent.commands.systemd import UNITS, shipped; print(*map(shipped, UNITS))"
    assert sh(python, "-I", "-c", units).count("[Unit]") == 4
    listed = run(commands / "update-agent", "checkers", env=agent_env(tmp_path))
    assert "wordpress" in listed.stdout and "Cannot load" not in listed.stdout


def test_the_receiver_without_its_extra_says_what_to_install(commands):
    done = run(commands / "update-receiver", "serve")
    assert done.returncode == 1
    assert "[receiver]" in done.stderr and "Traceback" not in done.stderr
