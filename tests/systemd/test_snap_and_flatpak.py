"""The packaged agent in its sandbox, with the real snapd and flatpak, and an old Node.js in a closed home."""

import contextlib
import json
from datetime import datetime, timedelta, timezone

import pytest

from tests.lab.debian_root import debian_packages, debian_root
from tests.lab.flatpak import Remote
from tests.lab.snapd import Store, point_snapd_at, stage_snaps
from tests.lab.systemd import Container
from tests.lab.systemd_server import DEB, SERVICE, updates_of
from tests.lab.systems import serving, sh, signer
from tests.lab.web import Reply

OWN = {"own": {"current": "x1"}}
CANDIDATES = """
from datetime import timedelta
from checkers import Deadline
from checkers.snap.snapd import Snapd
for snap in Snapd("/run/snapd.socket", Deadline(timedelta(seconds=60))).candidates():
    print(snap.name, snap.version, snap.revision)
"""
NODE = "/home/dev/.nvm/versions/node/v16.20.2"
HEADER = "#define NODE_MAJOR_VERSION 16\n#define NODE_MINOR_VERSION 20\n#define NODE_PATCH_VERSION 2\n"
REPORT = "/var/lib/update-agent/report.json"


@pytest.fixture(scope="module")
def host(deb, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    tools = debian_packages("flatpak snapd", root=debian_root())
    with contextlib.ExitStack() as stack:
        host = stack.enter_context(Container({"/mnt/dist": deb.parent, "/mnt/tools": tools}))
        host.store = stack.enter_context(Store("old", "older"))
        point_snapd_at(host, host.store)
        host.sh(f"apt-get install -y /mnt/tools/*.deb {DEB}")
        add_flatpak(host, folder, stack.enter_context(serving(folder)))
        add_old_node(host)
        host.write("/etc/update-agent/config.toml", 'checkers = ["flatpak", "runtimes", "snap"]\n')
        run = "ExecStart=/usr/bin/update-agent run --no-send --format json"
        host.drop_in(SERVICE, f"[Service]\nExecStart=\n{run}\nStandardOutput=truncate:{REPORT}\n")
        host.sh("mkdir -p /var/lib/update-agent")
        yield host


def add_old_node(host):
    host.sh(f"id dev || useradd --create-home dev; install -D /bin/true {NODE}/bin/node")
    host.write(f"{NODE}/include/node/node_version.h", HEADER)
    host.sh("chown -R dev: /home/dev; chmod 700 /home/dev")


def add_flatpak(host, folder, web):
    host.lend(web.server_port)
    with signer(folder / "gpg") as gpg:
        remote = Remote(folder / "lab", "--gpg-sign=lab@example.com", f"--gpg-homedir={folder / 'gpg'}")
        remote.runtime()
        remote.app("org.lab.App")
        host.write("/root/key", sh(*gpg, "--armor", "--export"))
        host.sh(f"flatpak remote-add --gpg-import=/root/key lab {web.url}/lab")
        host.sh("flatpak install --noninteractive lab org.lab.App")
        remote.app("org.lab.App")


def service_report(host):
    host.run(f"systemctl start {SERVICE}")
    return json.loads(host.sh(f"cat {REPORT}"))


def entry(host, name):
    return next(each for each in service_report(host)["checkers"] if each["name"] == name)


def test_the_service_sees_all_three(host):
    stage_snaps(host, OWN)
    report = service_report(host)
    assert [each["error"] for each in report["checkers"] if each.get("error")] == []
    assert {key: update["source"] for key, update in updates_of(report).items()} == {
        ("flatpak", "org.lab.App"): "lab x86_64/stable",
        ("runtimes", "Node.js"): NODE,
    }
    [snap] = (each for each in report["checkers"] if each["name"] == "snap")
    assert "own (not from the store)" in snap["summary"] and snap["automatic_updates"]["enabled"]


def test_a_hold_on_all_refreshes_is_told(host):
    tomorrow = datetime.now(timezone.utc) + timedelta(days=1)
    stage_snaps(host, OWN, hold=tomorrow.isoformat())
    found = entry(host, "snap")
    assert not found["automatic_updates"]["enabled"] and f"held until {tomorrow.date()}" in found["summary"]


def test_the_candidates_are_those_of_snap_refresh_list(host, monkeypatch):
    others = {"off": {"active": False}, "loose": {"devmode": True}, **OWN}
    stage_snaps(host, {"old": {}, "older": {}, "current": {}, **others})
    ask = "PYTHONPATH=/usr/lib/update-agent python3"
    ours = sorted(map(str.split, host.sh(ask, CANDIDATES).splitlines()))
    assert host.store.asked[-1] == ["current", "old", "older"]  # so the others are "not checked"
    assert ours == [line.split()[:3] for line in host.sh("snap refresh --list").splitlines()[1:]]
    assert len(ours) == 2
    monkeypatch.setattr(host.store, "before", lambda: Reply(400, {}))
    assert "CheckError: snapd answered: cannot list updates" in host.run(ask, CANDIDATES).stderr


def test_flatpaks_hint_ends_its_update(host):
    host.sh(entry(host, "flatpak")["update_hint"])
    assert entry(host, "flatpak")["updates"] == []
