"""Hints are pasted into a real shell wherever their tool can be installed."""

import json
import shlex
import subprocess

import pytest

from checkers.docker.inventory import sockets
from tests.lab.tools import need

COMPOSE = "com.docker.compose."


def paste(hint):
    done = subprocess.run(["sh", "-c", hint], capture_output=True, text=True, cwd="/")
    assert done.returncode == 0, done.stderr
    return done.stdout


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


def test_a_plain_pull_works_as_pasted(outdated, check, monkeypatch):
    need("docker")
    outdated(one={}, two={})
    hint = check().hint

    assert hint.count(" pull ") == 1
    assert paste(f"DOCKER_HOST=unix:///nonexistent; {hint}").endswith("Now recreate: one two\n")
    assert check().pending == dict.fromkeys(["one", "two"], "pulled, not recreated")


def test_a_compose_hint_works_as_pasted(engine, registry, front, repo, check, tmp_path):
    folder = tmp_path / "it's $(a) shop"
    folder.mkdir()
    service = {"network_mode": "none", "stop_grace_period": "0s"}
    services = {
        name: {**service, "image": f"{front.host}/{repo}:${{{name.upper()}}}"} for name in ("web", "db")
    }
    (folder / "base.yml").write_text(json.dumps({"services": services}))
    (folder / "prod.yml").write_text(json.dumps({"services": {"web": {"environment": ["MODE=prod"]}}}))
    (folder / "prod.env").write_text("WEB=1\nDB=2\n")
    registry.publish(f"{repo}:1", "old")
    registry.publish(f"{repo}:2", "db")
    files = ["-f", "base.yml", "-f", "prod.yml", "--env-file", "prod.env"]
    subprocess.run([need("docker-compose"), "-p", "shop", *files, "up", "-d"], cwd=folder, check=True)
    before = {container["Id"] for container in engine.api.containers()}
    registry.publish(f"{repo}:1", "new")

    paste(check().hint)

    assert check().clean
    [recreated] = {container["Id"] for container in engine.api.containers()} - before
    assert "MODE=prod" in engine.api.inspect_container(recreated)["Config"]["Env"]


def test_services_of_one_project_share_a_command(outdated, default_socket, check, tmp_path):
    outdated(
        web1=compose_labels(tmp_path),
        web2=compose_labels(tmp_path),
        job=compose_labels(tmp_path, service="job"),
    )
    compose = f"sudo docker compose -p shop -f {shlex.quote(str(tmp_path))}/compose.yml"
    assert check().hint == f"{compose} pull job web && {compose} up -d --no-deps job web"


def test_a_project_that_cannot_be_used_gets_a_plain_pull(
    outdated, default_socket, front, repo, check, tmp_path
):
    outdated(
        elsewhere=compose_labels(tmp_path, **{"project.config_files": f"{tmp_path}/in/portainer.yml"}),
        flag=compose_labels(tmp_path, service="--remove-orphans"),
        oneoff=compose_labels(tmp_path, oneoff="True"),
    )
    assert (
        check().hint
        == f"sudo docker pull {front.host}/{repo}:1 && echo 'Now recreate: elsewhere flag oneoff'"
    )


def test_a_host_without_sudo_gets_a_hint_without_it(outdated, default_socket, check, monkeypatch):
    outdated(web={})
    monkeypatch.setenv("PATH", "/nonexistent")
    assert check().hint.startswith("docker pull ")


def test_podman_compose_keeps_its_projects(outdated, check, tmp_path):
    outdated(web={**compose_labels(tmp_path), "io.podman.compose.version": "1.0.6"})
    assert check().hint.endswith(f"sudo podman-compose -p shop -f {tmp_path}/compose.yml up -d --no-deps web")
