"""The shipped unit lets `serve --feeds` work. The container has no network but the stand-in's port."""

from pathlib import Path

import pytest

from tests.lab import feeds
from tests.lab.systemd_server import Server13
from tests.lab.tools import wait_for

UNIT = Path(__file__).parents[2] / "systemd/update-receiver.service"


@pytest.mark.system
def test_the_receiver_fetches_and_imports_from_its_sandbox(tmp_path):
    scores = {f"CVE-2026-{number}": number / 10**6 for number in range(1000, 151_000)}  # sorted on disk
    with (
        feeds.Mirror(kev=feeds.kev("CVE-2023-44487"), epss=feeds.epss(scores)) as mirror,
        Server13(tmp_path / "no-agent.deb") as server,
    ):
        server.install_receiver()
        server.lend(mirror.server_port)
        variables = {"UPDATE_RECEIVER_FEEDS": 1, **mirror.variables}
        lines = "".join(f"{name}={value}\n" for name, value in variables.items())
        server.write("/etc/update-receiver.env", lines, "600")
        server.write(f"/etc/systemd/system/{UNIT.name}", UNIT.read_text())
        server.sh("systemctl start update-receiver")
        wait_for(lambda: "epss feed" in server.sh("journalctl -u update-receiver"), "the second feed", 600)
        listed = [line.split() for line in server.sh("update-receiver feeds list").splitlines()[1:]]
    assert [(row[0], row[2], row[5]) for row in listed] == [("epss", "150000", "-"), ("kev", "1", "-")]
