"""The project as pip, pipx and uv install it, away from the checkout.

UPDATE_TEST_PYTHON names another interpreter to install for.
"""

import html
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urljoin, urlsplit
from zipfile import ZipFile

import pytest
import requests

from tests.lab.apt import SECURITY, AptRoot, package
from tests.lab.checking import agent_env
from tests.lab.fleet import checker, report, update
from tests.lab.pages import csrf_in
from tests.lab.receiver import OtherReceiver, ReceiverProcess
from tests.lab.systemd_software import CONSTRAINTS, PROJECT, build_wheel, commit_project
from tests.lab.systems import sh

pytestmark = pytest.mark.system

PYTHON = os.environ.get("UPDATE_TEST_PYTHON", sys.executable)
TOOLS = Path(sys.executable).parent


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    clone = commit_project(tmp_path_factory.mktemp("clone"))
    wheel = build_wheel(clone, tmp_path_factory.mktemp("dist"))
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


def test_the_wheel_has_every_file_of_the_source(sources):
    tracked = sh("git", "ls-files", "agent", "checkers", "protocol", "server_stub", cwd=PROJECT).splitlines()
    with ZipFile(sources["wheel"]) as wheel:
        assert {name for name in tracked if (PROJECT / name).exists()} - {*wheel.namelist()} == set()


def test_the_receiver_from_the_wheel_serves_its_pages_with_their_styles(sources, tmp_path, monkeypatch):
    with_uv(f"{sources['wheel']}[receiver]", tmp_path)
    monkeypatch.setattr("tests.lab.receiver.RECEIVER", tmp_path / "bin/update-receiver")
    monkeypatch.chdir("/")
    with OtherReceiver(tmp_path) as receiver, requests.Session() as browser:
        browser.trust_env = False
        admin = receiver.token("admin", "admin")
        sent = report(checker(update("libssl3", type="security")))
        browser.post(f"{receiver.url}/api/v1/report", json=sent, headers={"Authorization": f"Bearer {admin}"})
        login = f"{receiver.url}/login"
        browser.post(login, data={"token": admin, "csrf": csrf_in(browser.get(login).text)})
        answers = follow_links(browser, f"{receiver.url}/")
        document = receiver.run("query", "pending_updates", "--format", "html")
    assert {path: answer.status_code for path, answer in answers.items() if not answer.ok} == {}
    assert {"/", "/admin", "/exports", "/machines/1", "/updates"} <= answers.keys()
    assert "libssl3" in answers["/machines/1"].text and "libssl3" in document
    served = b"".join(answer.content for answer in answers.values())
    assets = list((PROJECT / "server_stub/web/pages/static").iterdir())
    assert assets and [file.name for file in assets if file.read_bytes() not in served] == []


def follow_links(browser, start):
    """The answer for each path of that server to which a link leads."""
    answers, waiting = {}, [start]
    for address in waiting:
        if address.startswith(start) and (path := urlsplit(address).path) not in answers:
            answers[path] = answer = browser.get(address)
            if "text/html" in answer.headers.get("Content-Type", ""):
                links = re.findall(r' (?:href|src)="([^"]+)"', answer.text)
                waiting += [urljoin(answer.url, html.unescape(link)) for link in links]
    return answers
