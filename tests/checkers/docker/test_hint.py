"""Hints for containers that no Compose project on this host holds."""

import json
import subprocess

import pytest

from checkers.docker.inventory import sockets
from tests.lab.docker_images import publish
from tests.lab.hints import comments, paste, runnable, without_sudo
from tests.lab.tools import need

COMPOSE = "com.docker.compose."


@pytest.fixture
def outdated(engine, registry, front, repo):
    """Starts containers, by name with their labels, on an image that is then rebuilt."""

    def start(**containers):
        registry.publish(f"{repo}:1", "old")
        for name, labels in containers.items():
            engine.run(name, f"{front.host}/{repo}:1", labels=labels)
        registry.publish(f"{repo}:1", "new")

    return start


@pytest.fixture
def default_socket(engine, monkeypatch):
    sockets.RUN.mkdir()
    (sockets.RUN / "docker.sock").symlink_to(engine.socket)
    for name in ("DOCKER_HOST", "DOCKER_CONFIG", "REGISTRY_AUTH_FILE"):
        monkeypatch.delenv(name)


def compose_labels(folder, **changes):
    (folder / "compose.yml").touch()
    labels = {"project": "shop", "service": "web", "version": "2.29.1", "project.working_dir": str(folder)}
    labels = {**labels, "project.config_files": f"{folder}/compose.yml", **changes}
    return {COMPOSE + key: value for key, value in labels.items()}


def test_a_plain_container_gets_one_pull(outdated, check):
    need("docker")
    outdated(one={}, two={})
    hint = check().hint

    assert hint.count(" pull ") == 1 and paste(hint, DOCKER_HOST="unix:///nonexistent").returncode == 0
    result = check()
    assert result.pending == dict.fromkeys(["one", "two"], "pulled, not recreated")
    assert result.hint == comments(hint) == "# Now recreate, as each was started: one two"


def test_a_pull_that_fails_stops_no_other(engine, registry, repo, check):
    for tag in "ab":
        registry.publish(f"{repo}:{tag}", f"old {tag}")
        engine.run(tag * 2, f"{registry.host}/{repo}:{tag}")
    digests = [registry.publish(f"{repo}:{tag}", f"new {tag}") for tag in "ab"]
    hint = check().hint
    registry.delete(repo, digests[0])
    paste(hint)
    assert check().pending == {"bb": "pulled, not recreated"}


def test_an_emulated_image_keeps_its_platform(engine, registry, repo, check):
    source = f"{registry.host}/{repo}:1"
    registry.publish(f"{repo}:1", "own", others={"linux/s390x": "old"})
    engine.api.pull(source, platform="linux/s390x")
    engine.start("web", source)
    registry.publish(f"{repo}:1", "own", others={"linux/s390x": "new"})
    paste(check().hint)
    assert engine.api.inspect_image(source)["Architecture"] == "s390x"
    assert check().pending == {"web": "pulled, not recreated"}


def test_a_newer_tag_is_only_named(engine, registry, repo, check):
    registry.publish(f"{repo}:1", "old")
    registry.publish(f"{repo}:2", "new")
    engine.run("web", f"{registry.host}/{repo}:1")
    assert check(newer_tags=True).hint == "# Optional: change the tag of web to 2."


def test_a_project_that_cannot_be_used_gets_a_plain_pull(
    outdated, default_socket, front, repo, check, tmp_path
):
    outdated(
        elsewhere=compose_labels(tmp_path, **{"project.config_files": f"{tmp_path}/in/portainer.yml"}),
        flag=compose_labels(tmp_path, service="--remove-orphans"),
        oneoff=compose_labels(tmp_path, oneoff="True"),
    )
    hint = check().hint
    assert runnable(hint) == f"sudo docker pull {front.host}/{repo}:1"
    assert comments(hint).endswith(": elsewhere flag oneoff")


def test_a_host_without_sudo_gets_a_hint_without_it(outdated, default_socket, check, monkeypatch):
    outdated(web={})
    without_sudo(monkeypatch)
    assert runnable(check().hint).startswith("docker pull ")


@pytest.fixture
def no_bridge_left(podman):
    yield
    podman.clear()
    subprocess.run(["podman", "--url", podman.url, "network", "prune", "--force"], check=True)


@pytest.mark.usefixtures("no_bridge_left")
def test_podman_compose_is_left_to_the_admin(podman, registry, repo, check, tmp_path):
    web = {"image": f"{registry.host}/{repo}:1"}
    networks = {"default": {"internal": True}}  # it knows no `network_mode: none`
    (tmp_path / "compose.yml").write_text(json.dumps({"services": {"web": web}, "networks": networks}))
    (tmp_path / "auth.json").write_text("{}")
    publish(registry, f"{repo}:1", Volumes={"/data": {}})
    client = {"CONTAINER_HOST": podman.url, "CONTAINERS_CONF": podman.env["CONTAINERS_CONF"]}
    started = paste(f"{need('podman-compose')} -p shop -f compose.yml up -d", cwd=tmp_path, **client)
    assert podman.api.containers(), started.stderr
    before = podman.api.inspect_container("shop_web_1")["Mounts"]
    publish(registry, f"{repo}:1", Volumes={"/data": {}}, Labels={"build": "2"})

    paste(hint := check().hint)
    assert check().pending == {"shop_web_1": "pulled, not recreated"} and "drops volumes" in hint

    paste(comments(hint).splitlines()[-1][1:], CONTAINERS_CONF=client["CONTAINERS_CONF"])
    assert check().clean and podman.api.inspect_container("shop_web_1")["Mounts"] != before


def test_a_compose_that_hangs_costs_only_its_step(outdated, check, tmp_path):
    outdated(web=compose_labels(tmp_path))
    (tmp_path / "bin/docker").write_text("#!/bin/sh\nexec sleep 600\n")
    (tmp_path / "bin/docker").chmod(0o755)
    hint = check(timeout="5s").hint
    assert "did not say in time" in comments(hint) and " up " not in runnable(hint)
