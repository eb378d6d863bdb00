"""Containers whose files the engine cannot hand out without changing the host.

Each test ends by asking the engine's archive route, to show that the case was really staged.
"""

import contextlib
import socket

from docker.errors import APIError

from tests.lab.docker_engine import Dockerd
from tests.lab.docker_images import layer_of, publish

STATUS = "/var/lib/dpkg/status"
IMAGE = layer_of({STATUS: "Package: one\nVersion: 1\n"})


def ask_the_archive(engine, name):
    list(engine.api.get_archive(name, STATUS)[0])


def test_a_socket_that_is_gone_for_now_does_not_become_a_folder(engine, registry, repo, check, tmp_path):
    path = tmp_path / "db"
    with socket.socket(socket.AF_UNIX) as database:
        database.bind(str(path))
        engine.run("app", publish(registry, f"{repo}:1", IMAGE), host={"binds": [f"{path}:/db.sock"]})
    path.unlink()

    result = check(packages=True)

    assert result.clean and [entry.packages for entry in result.inventory] == ["one\t1"]
    assert not path.exists()
    with contextlib.suppress(APIError):
        ask_the_archive(engine, "app")
    assert path.is_dir()


def test_with_the_hosts_root_bound_no_mount_is_left(internet, registry, repo, check, monkeypatch):
    with Dockerd(internet, **{"storage-driver": "overlay2"}) as engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url)
        engine.run(
            "node-exporter", publish(registry, f"{repo}:1", IMAGE), host={"binds": ["/:/host:ro,rslave"]}
        )
        before = engine.mounts()

        result = check(packages=True)

        assert result.clean and [entry.packages for entry in result.inventory] == ["one\t1"]
        assert engine.mounts() == before
        if engine.api.version()["Version"].startswith("20."):
            ask_the_archive(engine, "node-exporter")
            assert engine.mounts() != before
