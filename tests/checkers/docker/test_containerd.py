"""Docker 26 with the containerd image store."""

import json

import pytest

from tests.lab.docker_engine import Dockerd
from tests.lab.hints import paste
from tests.lab.web import Reply

pytestmark = pytest.mark.only_debian13


@pytest.fixture(scope="module")
def dockerd(internet):
    with Dockerd(internet, features={"containerd-snapshotter": True}) as engine:
        assert "io.containerd.snapshotter" in str(engine.api.info()["DriverStatus"])
        yield engine


def test_the_running_platform_decides(engine, registry, site, repo, check):
    front, source = site("corp.test"), f"corp.test/{repo}:1"
    registry.publish(f"{repo}:1", "dangling", others={})
    engine.pull(source)
    registry.publish(f"{repo}:1", "old", others={"linux/s390x": "old"})
    engine.run("web", source)
    front.reset()
    assert check().clean and len(front.requests) == 1

    registry.publish(f"{repo}:1", "old", others={"linux/s390x": "new"})
    assert check().clean
    engine.pull(source)
    assert check().clean

    registry.publish(f"{repo}:1", "new", others={"linux/s390x": "new"})
    result = check()
    assert result.pending == {"web": None}
    paste(result.hint)
    result = check()
    assert result.pending["web"].startswith("pulled, not recreated") and not result.errors


def test_a_rebuild_that_changes_only_its_attestation(engine, registry, site, repo, check):
    """Without buildx, so a build's index comes by way of the registry and gets a local name."""

    def build(content, attestation):
        index = registry.publish(f"{repo}:1", content, others={"unknown/unknown": attestation})
        engine.pull(f"{registry.host}/{repo}:1")
        engine.api.tag(f"{registry.host}/{repo}:1", "shop-web")
        assert engine.api.inspect_image("shop-web")["Id"] == index

    site("registry-1.docker.io").bend = lambda request, forward: Reply(401)
    build("same", "first")
    engine.start("web", "shop-web")
    build("same", "second")
    result = check()
    assert not result.updates and not result.errors and result.not_checked == ["web (local image)"]

    build("changed", "third")
    assert check().pending == {"web": "built, not recreated"}


def test_a_compose_hint(engine, registry, repo, check, tmp_path):
    registry.publish(f"{repo}:1", "old", others={})
    web = {"image": f"{registry.host}/{repo}:1", "network_mode": "none", "stop_grace_period": "0s"}
    (tmp_path / "compose.yml").write_text(json.dumps({"services": {"web": {**web, "volumes": ["/data"]}}}))
    assert paste("docker compose -p shop up -d", cwd=tmp_path).returncode == 0
    [before] = engine.api.containers()
    registry.publish(f"{repo}:1", "new", others={})

    engine.pull(web["image"])  # which makes the engine forget the running image

    paste(check().hint)

    [after] = engine.api.containers()
    assert check().clean and after["Mounts"][0]["Name"] == before["Mounts"][0]["Name"]
