"""A real Podman service: 4 on Debian 12, and 5 on Debian 13."""

import io
import json
import os
import shutil
import subprocess

import pytest

from checkers.docker.inventory import sockets
from tests.lab.docker_logins import BASIC
from tests.lab.hints import comments, paste, runnable
from tests.lab.tools import need
from tests.lab.web import Reply

pytestmark = pytest.mark.debian13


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
    assert paste(result.hint).returncode == 0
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


def test_a_quadlet_is_restarted_unless_that_loses_a_volume(podman, registry, repo, check):
    registry.publish(f"{repo}:1", "old")
    source = f"{registry.host}/{repo}:1"
    podman.run("web", source, labels={"PODMAN_SYSTEMD_UNIT": "web.service"})
    podman.start("db", source, labels={"PODMAN_SYSTEMD_UNIT": "db.service"}, volumes=["/data"])
    registry.publish(f"{repo}:1", "new")
    hint = check().hint
    assert runnable(hint).endswith(f"podman pull {source} && sudo systemctl restart web.service")
    assert "db.service" not in runnable(hint) and "without its anonymous volumes" in comments(hint)


def test_a_container_with_no_image_is_passed_over(podman, check, tmp_path):
    (tmp_path / "root").mkdir()
    shutil.copy(need("busybox"), tmp_path / "root")
    start = ["run", "-d", "--network=none", "--rootfs", tmp_path / "root", "/busybox", "sleep", "3600"]
    subprocess.run(["podman", "--url", podman.url, *start], env=podman.env, check=True)
    assert len(podman.api.containers()) == 1 and check().clean


def test_a_compose_project_on_podman(podman, registry, repo, check, tmp_path):
    registry.publish(f"{repo}:1", "old")
    podman.pull(source := f"{registry.host}/{repo}:1")
    web = {"image": source, "network_mode": "none", "stop_grace_period": "0s", "volumes": ["./data:/data"]}
    (tmp_path / "data").mkdir()
    (tmp_path / "compose.yml").write_text(json.dumps({"services": {"web": web}}))
    subprocess.run([need("docker-compose"), "-p", "shop", "up", "-d"], cwd=tmp_path, check=True)
    (tmp_path / "auth.json").write_text("{}")
    registry.publish(f"{repo}:1", "new")

    done = paste(hint := check().hint)

    assert check().clean, f"{hint}\n{done.stderr}"
    [container] = podman.api.containers()
    assert [m["Source"] for m in podman.api.inspect_container(container)["Mounts"]] == [f"{tmp_path}/data"]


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
