"""A real Podman service."""

import io
import json
import os
import subprocess

import pytest

from checkers.docker.inventory import sockets
from tests.lab.docker_engine import Podman
from tests.lab.docker_logins import BASIC
from tests.lab.web import Reply


@pytest.fixture(scope="module")
def service(internet, registry):
    with Podman(internet, f'[[registry]]\nlocation = "{registry.host}"\ninsecure = true\n') as service:
        yield service


@pytest.fixture
def podman(service, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", service.url)
    yield service
    service.clear()


def test_from_current_to_pulled(podman, registry, repo, check, tmp_path):
    (tmp_path / "auth.json").write_text("{}")
    registry.publish(f"{repo}:1", "old", others={"linux/s390x": "old"})
    podman.run("web", f"{registry.host}/{repo}:1")
    assert check().clean

    registry.publish(f"{repo}:1", "old", others={"linux/s390x": "new"})
    assert check().clean

    registry.publish(f"{repo}:1", "new", others={"linux/s390x": "new"})
    result = check()
    assert result.pending == {"web": None} and not result.errors

    assert " podman pull " in result.hint
    subprocess.run(["sh", "-c", result.hint], check=True)
    assert check().pending == {"web": "pulled, not recreated"}


def test_local_builds_have_digests_but_are_no_error(podman, registry, site, repo, check):
    hub = site("registry-1.docker.io")
    registry.publish(f"{repo}:1", "base")
    podman.pull(f"{registry.host}/{repo}:1")
    for name, tag in [
        ("own", "localhost/own"),
        ("short", "docker.io/library/short"),
        ("team", "docker.io/a/b"),
    ]:
        dockerfile = io.BytesIO(f"FROM {registry.host}/{repo}:1\nENV NAME={name}\n".encode())
        assert all("error" not in line for line in podman.api.build(fileobj=dockerfile, tag=tag, decode=True))
        assert podman.api.inspect_image(tag)["RepoDigests"]
        podman.start(name, tag)
    hub.bend = lambda request, forward: Reply(401)

    result = check()

    assert not result.errors and not result.updates
    assert result.not_checked == [
        "own (local image)",
        "short (local image)",
        "team (local image, or private without a login)",
    ]


def test_podmans_own_logins(podman, registry, site, repo, check, tmp_path):
    front = site("corp.test")
    registry.publish(f"{repo}:1", "old")
    podman.run("web", f"corp.test/{repo}:1")
    refusal = Reply(401, headers={"WWW-Authenticate": "Basic"})
    front.bend = lambda request, forward: (
        forward(request) if request.headers["Authorization"] == BASIC else refusal
    )
    auths = {"corp.test": {"auth": "YTpi"}, "corp.test/another-team": {"auth": "YTpi"}}
    (tmp_path / "auth.json").write_text(json.dumps({"auths": auths}))
    assert check().errors[0].endswith("podman login corp.test")

    auths["corp.test/team"] = {"auth": BASIC.removeprefix("Basic ")}
    (tmp_path / "auth.json").write_text(json.dumps({"auths": auths}))
    assert check().clean


def test_a_quadlet_is_restarted(podman, registry, repo, check):
    registry.publish(f"{repo}:1", "old")
    podman.run("web", f"{registry.host}/{repo}:1", labels={"PODMAN_SYSTEMD_UNIT": "web.service"})
    registry.publish(f"{repo}:1", "new")
    assert check().hint.endswith(
        f"podman pull {registry.host}/{repo}:1 && sudo systemctl restart web.service"
    )


def test_containers_behind_a_socket_that_is_off(podman, registry, repo, check, monkeypatch):
    registry.publish(f"{repo}:1", "old")
    podman.run("web", f"{registry.host}/{repo}:1")
    monkeypatch.delenv("DOCKER_HOST")
    for state in (sockets.RUN / "containers/storage", sockets.RUN / "user/54321/containers"):
        state.parent.mkdir(parents=True)
        state.symlink_to(podman.folder / "run")
    os.chown(sockets.RUN / "user/54321", 54321, -1)

    result = check()

    assert result.errors[0].endswith("sudo systemctl enable --now podman.socket")
    assert result.not_checked == ["the Podman containers of #54321 (no podman.socket)"]
    podman.clear()
    assert not sockets.podman_without_socket()
