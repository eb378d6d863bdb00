"""The outbox and the config of each released format open whole."""

import json
import shutil
from pathlib import Path

import pytest

from agent.config.loading import Configured, load_config
from tests.lab.web import Reply, WebServer

FORMATS = sorted(one.parent for one in (Path(__file__).parents[1] / "fixtures").glob("format-*/outbox"))
pytestmark = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


def test_the_outbox_is_sent_in_order_under_its_keys(host, folder):
    host.finds()
    shutil.copytree(folder / "outbox", host.outbox)
    kept = [json.loads(path.read_text()) for path in host.waiting()]
    with WebServer(lambda _: Reply(201, {"status": "ok", "report_id": 1, "machine_id": 1})) as server:
        assert host.run("run", UPDATE_AGENT_URL=server.url, UPDATE_AGENT_TOKEN="any").returncode == 0
    sent = [(request.headers["Idempotency-Key"], json.loads(request.body)) for request in server.requests]
    assert len(kept) == 2
    assert sent[:-1] == [(item["key"], item["report"]) for item in kept]


def test_every_key_of_the_config_is_taken(folder):
    config = load_config(folder / "config.toml")
    assert (config.core.hostname, config.core.ignore[0].name) == ("web-01", "postgresql-*")
    assert [type(config.checker(name)) for name in config.sections] == [Configured] * 9
