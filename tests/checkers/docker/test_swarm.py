"""A Swarm of one node. Only in Debian 13, whose network is its own to change."""

import pytest

from tests.lab.docker_engine import Dockerd
from tests.lab.hints import paste
from tests.lab.tools import wait_for

pytestmark = pytest.mark.only_debian13


def test_a_manager_updates_the_service(internet, registry, repo, check, monkeypatch):
    source = f"{registry.host}/{repo}:1"
    registry.publish(f"{repo}:1", "old")
    with Dockerd(internet) as engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url)
        engine.api.init_swarm(advertise_addr="127.0.0.1", listen_addr="127.0.0.1")
        quick = "--stop-grace-period=0s --update-monitor=1s --network=host"
        assert (
            paste(f"docker service create -d --name shop_web --replicas=2 {quick} {source}").returncode == 0
        )
        wait_for(lambda: len(engine.api.containers()) == 2, "the tasks")
        assert check().clean
        registry.publish(f"{repo}:1", "new")
        result = check()
        assert result.pending == {"shop_web": None}

        assert paste(f"timeout 120 bash <<'END'\n{result.hint}\nEND").returncode == 0

        assert check().clean and len(engine.api.containers()) == 2
        engine.api.leave_swarm(force=True)
