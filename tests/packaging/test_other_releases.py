"""The first release's agent with this receiver, and this agent with the first release's receiver."""

import json

import pytest

from protocol.version import __version__
from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package
from tests.lab.checking import run_agent
from tests.lab.receiver import OtherReceiver
from tests.lab.systemd_software import released_install


@pytest.mark.system
@pytest.mark.parametrize("older", ["agent", "receiver"])
def test_a_report_arrives_whole(older, tmp_path, monkeypatch):
    apt = AptRoot(tmp_path)
    apt.identify(DEBIAN_12)
    apt.install(package("libcurl4", "1", Source="curl"), package("vim", "1"))
    apt.publish("main", DEBIAN, package("vim", "2"))
    apt.publish("security", SECURITY, package("libcurl4", "2", Source="curl"))
    # The commands import from there first.
    paths = {"agent": "", "receiver": "", older: str(released_install())}
    monkeypatch.setenv("PYTHONPATH", paths["receiver"])
    if older == "agent":
        monkeypatch.setattr("tests.lab.checking.AGENT", released_install() / "bin/agent")
    with OtherReceiver(tmp_path) as receiver:
        assert receiver.run("--version").split()[-1] == ("0.1.0" if older == "receiver" else __version__)
        config = f'checkers = ["apt"]\n[server]\nurl = "{receiver.url}"'
        env = {"APT_CONFIG": apt.config, "UPDATE_AGENT_TOKEN": receiver.token(), "PYTHONPATH": paths["agent"]}
        for _ in range(2):  # the second may leave out what the receiver has
            done = run_agent(tmp_path, "run", "--format", "json", config=config, **env)
            assert done.returncode == 0, done.stdout + done.stderr
        [machine] = receiver.machines()
        assert receiver.get(f"/api/v1/machines/{machine['id']}/reports")["page"]["total"] == 2
        [stored] = receiver.get(f"/api/v1/machines/{machine['id']}")["report"]["checkers"]
    sent = json.loads(done.stdout)
    assert sent["agent_version"] == ("0.1.0" if older == "agent" else __version__)
    assert machine["status"] == "security"
    assert {update["name"]: update["type"] for update in stored["updates"]} == {
        "libcurl4": "security",
        "vim": "regular",
    }
    assert stored["update_hint"] == sent["checkers"][0]["update_hint"]
