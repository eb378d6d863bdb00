"""Finding engines, and what the admin reads when one cannot be used."""

import json
import os
import pwd
import socket
import subprocess
import sys

import pytest

from checkers import CheckError
from checkers.docker import Docker
from checkers.docker.inventory import sockets
from tests.lab.checking import make_checker
from tests.lab.docker_logins import BASIC, PASSWORD, USER
from tests.lab.hints import paste, runnable, without_sudo
from tests.lab.tools import need
from tests.lab.web import Reply, WebServer

NOBODY = pwd.getpwnam("nobody")


@pytest.fixture
def run(monkeypatch):
    """The folder that stands for /run, with DOCKER_HOST unset."""
    monkeypatch.delenv("DOCKER_HOST")
    sockets.RUN.mkdir()
    return sockets.RUN


def applies(tmp_path):
    return make_checker(Docker, tmp_path).applies()


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)


def test_a_host_without_an_engine(run, check, tmp_path):
    assert not applies(tmp_path).value
    with pytest.raises(CheckError, match="set DOCKER_HOST"):
        check()


def test_asking_whether_it_applies_imports_nothing_heavy():
    code = "import sys, checkers.docker; print({'docker', 'requests'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_what_only_a_hint_or_the_packages_need_is_not_loaded_with_the_check():
    code = "import sys, checkers.docker.check; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    later = {"ruamel.yaml", "checkers.docker.hint", "checkers.docker.inventory.packages"}
    assert "docker" in loaded and later.isdisjoint(loaded)


def test_an_engine_with_two_sockets_is_read_once(engine, run, check, tmp_path):
    for name in ("docker.sock", "podman/podman.sock", "user/0/docker.sock"):
        link(run / name, engine.socket)
    assert applies(tmp_path) == (True, f"found {run}/docker.sock")
    result = check()
    assert result.clean and result.notes == ["0 containers"]


def test_a_dead_socket_hides_no_other_engine(engine, registry, repo, run, check, monkeypatch):
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"{registry.host}/{repo}:1")
    registry.publish(f"{repo}:1", "new")
    link(run / "user/0/docker.sock", engine.socket)
    monkeypatch.chdir(run)
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("docker.sock")

    result = check()

    assert result.pending == {"web": None}
    assert result.errors == [
        f"No engine listens at {run}/docker.sock. Start it, or remove the socket that it left."
    ]


def test_a_socket_that_cannot_be_opened(engine, check):
    check()  # loads the modules, which may lie where the other user cannot read
    os.seteuid(NOBODY.pw_uid)
    try:
        [error] = check().errors
    finally:
        os.seteuid(0)
    assert error.startswith(f"Cannot open {engine.socket}: permission denied.") and "group" in error


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("unix:///nonexistent", "correct DOCKER_HOST"),
        ("what://ever", "Cannot read the engine at what://ever"),
    ],
)
def test_a_wrong_docker_host(check, tmp_path, monkeypatch, url, cause):
    monkeypatch.setenv("DOCKER_HOST", url)
    assert applies(tmp_path).value and cause in check().errors[0]


def test_an_engine_that_never_answers(check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as silent:
        silent.bind("no-engine")
        silent.listen()
        assert "did not answer in time" in check(timeout="1s").errors[0]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (Reply(500, {"message": "out of memory"}), "answered 500: out of memory"),
        (Reply(200, "<html>"), "Check that Docker or Podman listens there"),
        (Reply(200, {"ApiVersion": "1.41"}), "its answer makes no sense"),
    ],
)
def test_something_else_on_the_socket(check, monkeypatch, reply, cause):
    with WebServer(lambda request: reply) as server:
        monkeypatch.setenv("DOCKER_HOST", server.url.replace("http", "tcp"))
        assert cause in check().errors[0]


@pytest.fixture
def rootless(engine, run, tmp_path, monkeypatch):
    """The engine's socket as another user's. Gives that user's home."""
    link(run / f"user/{NOBODY.pw_uid}/docker.sock", engine.socket)
    (home := tmp_path / "home").joinpath(".docker").mkdir(parents=True)
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: pwd.struct_passwd([*NOBODY[:5], str(home), NOBODY[6]]))
    os.chown(run / f"user/{NOBODY.pw_uid}", NOBODY.pw_uid, -1)
    assert not sockets.find(), "a link to root's socket is not that user's engine"
    os.chown(engine.socket, NOBODY.pw_uid, -1)
    yield home
    os.chown(engine.socket, 0, -1)


def test_another_users_engine_gets_only_that_users_logins(
    rootless, engine, registry, front, repo, check, tmp_path
):
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"{front.host}/{repo}:1")
    registry.publish(f"{repo}:1", "new")
    refusal = Reply(401, headers={"WWW-Authenticate": 'Basic realm="lab"'})
    front.reset()
    front.bend = lambda request, forward: (
        forward(request) if request.headers["Authorization"] == BASIC else refusal
    )
    logins = json.dumps({"auths": {front.host: {"username": USER, "password": PASSWORD}}})
    (tmp_path / "config.json").write_text(logins)
    assert "sudo -H -u nobody env DOCKER_HOST=" in check().errors[0]

    own = rootless / ".docker/config.json"
    own.symlink_to(tmp_path / "config.json")
    assert "does not belong to uid" in check().errors[0]
    assert not any(request.headers["Authorization"] for request in front.requests)

    own.unlink()
    own.write_text(logins)
    os.chown(own, NOBODY.pw_uid, -1)
    result = check()
    assert result.pending == {"web": None}
    assert runnable(result.hint).startswith("sudo -H -u nobody env DOCKER_HOST=")

    engine.folder.chmod(0o755)
    helper = engine.folder / "docker-credential-who"
    helper.write_text('#!/bin/sh\necho "$(id -un) $HOME$DOCKER_CONFIG"; exit 1\n')
    helper.chmod(0o755)
    own.write_text('{"credsStore": "who"}')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(engine.folder))
        assert f"failed: nobody {rootless}." in check().errors[0]


@pytest.mark.debian13
def test_another_users_project_is_recreated_as_that_user(
    rootless, engine, registry, repo, check, monkeypatch
):
    engine.folder.chmod(0o755)
    monkeypatch.setattr(sockets, "RUN", sockets.RUN.rename(engine.folder / "open-to-all"))
    (folder := engine.folder / "shop").mkdir()
    web = {"image": f"{registry.host}/{repo}:1", "network_mode": "none", "stop_grace_period": "0s"}
    (folder / "compose.yml").write_text(json.dumps({"services": {"web": {**web, "volumes": ["~/a:/a"]}}}))
    registry.publish(f"{repo}:1", "old")
    started = paste(f"{need('docker-compose')} up -d", cwd=folder, HOME=rootless, DOCKER_HOST=engine.url)
    assert started.returncode == 0, started.stderr
    registry.publish(f"{repo}:1", "new")
    without_sudo(monkeypatch)
    hint = check().hint
    monkeypatch.delenv("DOCKER_CONFIG")

    done = paste(hint, PATH="/usr/sbin:/usr/bin", REQUESTS_CA_BUNDLE="", SSL_CERT_FILE="")

    assert hint.count("runuser -u nobody -- ") == 2 and check().clean, f"{hint}\n{done.stderr}"
    assert engine.api.containers()[0]["Mounts"][0]["Source"] == f"{rootless}/a"
