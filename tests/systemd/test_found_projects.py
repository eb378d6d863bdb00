"""The default search on a booted Debian, from inside the service's sandbox."""

import pytest

from tests.lab.composer import write_project
from tests.lab.feeds import Mirror
from tests.lab.npm import put, write_package
from tests.lab.pypi import write_venv
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_server import DEB, SERVICE, Server, updates_of
from tests.systemd.test_snap_and_flatpak import NODE, add_old_node
from tests.test_found_flaws import DJANGO, FEEDS, IGNITION, LODASH

UNIT = (
    "[Service]\nUser=nobody\nPrivateTmp=yes\nWorkingDirectory=/data/api/current\nExecStart=/bin/sleep 3600\n"
)


@pytest.fixture
def server(deb):
    with Server(deb) as booted:
        yield booted


def test_with_no_config_the_flaws_in_web_roots_homes_and_services_show_and_so_does_an_old_node(
    server, tmp_path, monkeypatch
):
    write_project(tmp_path / "shop", {"facade/ignition": "2.5.1"})
    write_venv(tmp_path / "site/.venv", {"Django": "3.2"})
    put(write_package(tmp_path / "api"), "lodash", "4.17.4")
    server.sh("mkdir -p /var/www /home/anna /data/api/releases; ln -s releases/2 /data/api/current")
    places = {"/var/www/shop": "shop", "/home/anna/site": "site"}
    for inside, name in (places | {"/data/api/releases/1": "api", "/data/api/releases/2": "api"}).items():
        server.copy(tmp_path / name, inside)
    server.write("/etc/systemd/system/api.service", UNIT)
    add_old_node(server)
    with Mirror(**FEEDS) as mirror, ReceiverProcess(tmp_path) as receiver:
        server.lend(receiver.port)
        server.sh(
            f"chown -R nobody /home/anna; chmod 700 /home/anna; systemctl start api; apt-get install -y {DEB}"
        )
        server.sh(f"update-agent setup --url {receiver.url}", receiver.token())
        server.sh(f"systemctl start {SERVICE}")
        for name, value in {**mirror.variables, "no_proxy": "127.0.0.1"}.items():
            monkeypatch.setenv(name, value)
        receiver.run("feeds", "update")
        [machine] = receiver.machines()
        report = receiver.get(f"/api/v1/machines/{machine['id']}")["report"]
        first = receiver.get("/api/v1/queries/patch_first/run")["items"]
    assert [(row["package"], row["exploited"], row["cves"]) for row in first if row["cves"]] == [
        ("facade/ignition", True, [IGNITION]),
        ("django", False, [DJANGO]),
        ("lodash", False, [LODASH]),
    ]
    assert first[0]["exploited"]
    node = updates_of(report)["runtimes", "Node.js"]
    assert (node["source"], node["current_version"], node["priority"]) == (NODE, "16.20.2", "high")
    entries = report["checkers"]
    assert {entry["name"]: entry["found"] for entry in entries if entry.get("found")} == {
        "composer": ["/var/www/shop"],
        "npm": ["/data/api/current"],
        "python": ["/home/anna/site/.venv"],
    }
    assert not any(entry.get("error") or entry.get("not_inventoried") for entry in entries)
