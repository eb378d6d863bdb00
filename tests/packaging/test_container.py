"""The receiver's image and compose file, on a real Docker Engine whose network leads nowhere."""

import json
import os
import re
import sys

import pytest

from tests.lab.debian_root import debian_root
from tests.lab.docker_engine import Dockerd, Internet
from tests.lab.systemd_software import CONSTRAINTS, copy_project, download_wheels, snippet
from tests.lab.systems import sh, write
from tests.lab.tools import need, need_root, wait_for
from tests.systemd.test_upgrade import step

pytestmark = pytest.mark.timeout(1800)
URL = "http://127.0.0.1:8080"
DATA = "/var/lib/update-receiver"


class Island(Dockerd):
    """With a network of its own, in which it can make bridges and publish ports."""

    def _command(self):
        # vfs would copy all of Debian for each step of a build. The lab's /var/lib is a private tmpfs.
        command, config = super()._command(), self.folder / "daemon.json"
        config.write_text(json.dumps(json.loads(config.read_text()) | {"storage-driver": "overlay2"}))
        start = f'{need("busybox")} ip link set lo up && exec "$@"'
        return ["unshare", "--net", "sh", "-c", start, "sh", *command, "--data-root=/var/lib/docker"]

    def shell(self, line, cwd=None, **env):
        """Debian 12 has Compose only as `docker-compose`."""
        line = line.replace("docker compose", need("docker-compose"))
        env = {"PATH": os.environ["PATH"], "HOME": str(self.folder), "DOCKER_HOST": self.url, **env}
        inside = ["nsenter", f"--net=/proc/{self._process.pid}/ns/net"]
        return sh(*inside, "sh", "-ec", line, cwd=cwd, env=env, input="")


def base_image(folder):
    """Debian with Python, whose pip finds its wheels in the image."""
    wheels = download_wheels(folder / "wheels")
    pip = [sys.executable, "-m", "pip", "--python", "/usr/bin/python3", "download", "--quiet", "--no-deps"]
    sh(*pip, "--constraint", CONSTRAINTS, "--dest", wheels, "psycopg", "psycopg-binary")
    write(folder, "etc/pip.conf", "[global]\nno-index = true\nfind-links = /wheels\n")
    root = debian_root(packages="ca-certificates python3-venv")
    sh("tar", "-cf", folder / "base.tar", "-C", root, ".", "-C", folder, "wheels", "etc/pip.conf")
    return folder / "base.tar"


@pytest.fixture
def engine(system_test, tmp_path):
    need_root()
    for tool in "busybox", "curl", "docker-compose", "dockerd", "nsenter":
        need(tool)
    base = base_image(tmp_path)
    with Internet(tmp_path) as internet, Island(internet) as running:
        running.api.timeout = 600
        running.api.import_image_from_file(str(base), repository="lab-base")
        yield running


def test_the_container_takes_a_report_is_replaced_and_still_has_it(engine, tmp_path):
    clone = copy_project(tmp_path / "clone")
    env = {"BASE_IMAGE": "lab-base", "UPDATE_RECEIVER_FEEDS": "false", "COMPOSE_HTTP_TIMEOUT": "600"}

    def compose(arguments):
        return engine.shell(f"docker compose {arguments}", clone / "packaging", **env)

    def healthy():
        [container] = engine.api.containers()
        wait_for(lambda: engine.api.containers(filters={"health": "healthy"}), "the health check", 300)
        return container["Id"]

    defaults = engine.shell("docker compose config", clone / "packaging")
    assert re.search(r"BASE_IMAGE: python:.*UPDATE_RECEIVER_FEEDS: .true", defaults, re.S), defaults
    secret = re.search(r"ua_[\w-]+", engine.shell(snippet("receiver.md", "docker compose up"), clone, **env))[
        0
    ]
    first = healthy()
    receipt = engine.shell(snippet("api.md", "curl "), URL=URL, TOKEN=secret)
    assert json.loads(receipt)["report_id"] == 1

    facts = compose("exec -T receiver cat /proc/1/status /proc/1/mounts")
    assert re.search(r"Uid:\t10001\t.*CapBnd:\t0+\n.*NoNewPrivs:\t1", facts, re.S)
    assert re.search(r"^\S+ / \S+ ro\b", facts, re.M)
    assert [mount["Destination"] for mount in engine.api.inspect_container(first)["Mounts"]] == [DATA]

    engine.shell(step("docker compose stop"), clone / "packaging", **env)
    first = healthy()
    assert "webserver-prod" in compose(
        f"exec -T receiver update-receiver status --db {DATA}/before-upgrade.db"
    )
    compose("stop")
    assert engine.api.inspect_container(first)["State"]["ExitCode"] == 0
    compose("down")
    compose("up --detach")
    assert healthy() != first
    reader = compose("exec -T receiver update-receiver token create reader --scope read").strip()
    kept = engine.shell(f'curl -f {URL}/api/v1/updates -H "Authorization: Bearer $TOKEN"', TOKEN=reader)
    assert [item["name"] for item in json.loads(kept)["items"]] == ["libssl3", "curl", "nginx"]

    # Too long to wait in memory, so it needs a folder for temporary files.
    long = snippet("api.md", "curl ").replace("3 updates available", "x" * 100_000)
    assert json.loads(engine.shell(long, URL=URL, TOKEN=secret))["report_id"] == 2

    check = engine.api.inspect_container(healthy())["Config"]["Healthcheck"]["Test"][1:]
    nobody_listens = engine.api.exec_create(healthy(), check, environment={"UPDATE_RECEIVER_PORT": "8081"})
    engine.api.exec_start(nobody_listens)
    assert engine.api.exec_inspect(nobody_listens)["ExitCode"] == 1
