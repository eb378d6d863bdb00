"""Runtimes in containers. The images have the variables of the official ones, which tests cannot pull."""

import os
import time
from datetime import timedelta

import pytest

from tests.lab.docker_engine import Dockerd, Internet, Podman
from tests.lab.docker_images import publish
from tests.lab.docker_registry import Registry
from tests.lab.snapd import OnSocket
from tests.lab.tools import need_root
from tests.lab.web import Reply

IMAGES = {
    "node": ("NODE_VERSION=16.20.2", "Node.js", "16.20.2"),
    "wordpress": ("PHP_VERSION=7.4.33", "PHP", "7.4.33"),
    "python": ("PYTHON_VERSION=3.7.17", "Python", "3.7.17"),
    "postgres": ("PG_VERSION=12.22-1.pgdg120+1", "PostgreSQL", "12.22"),
    "mysql": ("MYSQL_VERSION=5.7.44-1.el7", "MySQL", "5.7.44"),
    "mariadb": ("MARIADB_VERSION=1:10.4.34+maria~ubu2004", "MariaDB", "10.4.34"),
}


@pytest.mark.system
@pytest.mark.parametrize("kind", ["docker", "podman"])
def test_running_containers_are_judged_by_their_images(root, check, tmp_path, monkeypatch, kind):
    with Internet(tmp_path) as internet, Registry(tmp_path) as registry:
        insecure = f'[[registry]]\nlocation = "{registry.host}"\ninsecure = true\n'
        with Dockerd(internet) if kind == "docker" else Podman(internet, insecure) as engine:
            monkeypatch.setenv("DOCKER_HOST", engine.url)
            variables = [variable for variable, *_ in IMAGES.values()]
            engine.run("all", image := publish(registry, "all:1", Env=variables))
            engine.api.create_container(image, name="stopped")
            engine.run("plain", publish(registry, "plain:1"), environment=variables)
            found = check()
    assert found.rows == {(name, version, "container all") for _, name, version in IMAGES.values()}
    assert (found.errors, found.not_checked) == ([], [])


@pytest.mark.parametrize(
    "reply", [Reply(500, {}), Reply(200, [7]), Reply(200, "<html>"), Reply(404, {}), None]
)
def test_an_engine_that_fails_is_named_and_hides_no_other(root, check, reply):
    answers = {
        "/containers/json": Reply(200, [{"Id": "1", "ImageID": "sha256:gone", "Names": ["/web/db", "/db"]}]),
        "/containers/1/json": Reply(200, {"Config": {"Env": ["PG_VERSION=12.22"]}}),
    }
    with (
        OnSocket(root / "run/docker.sock", lambda _: reply),
        OnSocket(
            root / f"run/user/{os.geteuid()}/podman/podman.sock",
            lambda asked: answers.get(asked.path, Reply(404, {})),
        ),
    ):
        found = check()
    assert found.rows == {("PostgreSQL", "12.22", "container db")}
    assert [each.partition(" (")[0] for each in found.not_checked] == [
        f"the containers of {root}/run/docker.sock"
    ]


def test_an_answer_that_trickles_is_given_up(root, check):
    drops = (time.sleep(0.02) or b" " for _ in range(3000))
    with OnSocket(root / "run/docker.sock", lambda _: Reply(200, drops)):
        found = check(timeout=timedelta(seconds=1))
    assert found.not_checked == [f"the containers of {root}/run/docker.sock (no answer in time)"]


@pytest.mark.system
def test_a_users_link_to_anothers_socket_is_not_followed(root, check):
    need_root()
    (folder := root / "run/user/7").mkdir(parents=True)
    (folder / "docker.sock").symlink_to(root / "other.sock")
    os.chown(folder, 7, 7)
    with OnSocket(root / "other.sock", lambda _: Reply(200, [])) as other:
        check()
        assert not other.requests
        os.chown(root / "other.sock", 7, 7)
        check()
        assert other.requests
