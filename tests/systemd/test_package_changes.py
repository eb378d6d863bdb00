"""The path unit: one report after each change of packages, and none lost."""

import time

import pytest

from tests.lab import pacman, rpms
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_server import DEB, PATH, SERVICE, Server, updates_of
from tests.lab.tools import wait_for

SETTLE = "update-agent-settle.service"
GATE = """#!/bin/sh
while [ -e /run/hold ]; do sleep 0.1; done
echo '{"summary": "open"}'
"""


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with ReceiverProcess(tmp_path_factory.mktemp("receiver")) as running:
        yield running


@pytest.fixture(scope="module")
def server(deb, receiver):
    with Server(deb) as server:
        server.lend(receiver.port)
        server.write("/etc/update-agent/checkers.d/gate", GATE, "755")
        server.sh(f"apt-get install -y {DEB}")
        server.sh(f"update-agent setup --url {receiver.url}", receiver.token())
        yield server


def current(receiver):
    [machine] = receiver.machines()
    return receiver.get(f"/api/v1/machines/{machine['id']}")["report"]


def pending(receiver):
    return {name for _, name in updates_of(current(receiver))}


def wait_until_idle(server):
    wait_for(lambda: not server.sh("systemctl list-jobs --no-legend"), "the units to rest")
    assert server.show(PATH, "SubState") == "waiting"


def test_a_long_upgrade_brings_one_report_after_its_end(server, receiver):
    before = current(receiver)["id"]
    assert "lab-fix" in pending(receiver)
    # More changes than any start limit allows, and then a longer silence than the quiet time.
    quick, slow = server.build("lab-other", 1), server.build("lab-fix", 2, "sleep 13")
    server.sh(f"for n in $(seq 15); do dpkg -i {quick}; done; apt-get install -y {slow}")
    assert server.show(SERVICE, "ActiveState") == "inactive"
    assert current(receiver)["id"] == before
    wait_until_idle(server)
    assert current(receiver)["id"] == before + 1
    assert "lab-fix" not in pending(receiver)
    [machine] = receiver.machines()
    assert (machine["status"], machine["check_failed"]) == ("updates", False)


def test_a_change_during_a_run_brings_another_report(server, receiver):
    before = current(receiver)["id"]
    server.sh(f"touch /run/hold; systemctl start --no-block {SERVICE}")
    time.sleep(5)  # for the apt checker to finish with the old state
    server.sh(f"dpkg -i {server.build('lab-plain', 2)}")
    time.sleep(14)  # until the packages have long been quiet, while that run still goes on
    assert server.show(SERVICE, "ActiveState") == "activating"
    server.sh("rm /run/hold")
    wait_until_idle(server)
    assert current(receiver)["id"] == before + 2
    assert "lab-plain" not in pending(receiver)


def test_rpm_and_pacman_start_it_when_they_install_and_not_when_they_are_asked(server, tmp_path):
    rpm = "rpm --dbpath /var/lib/rpm"
    [rpm_file] = rpms.build(tmp_path, {"lab-1-1.noarch": ""}).values()
    server.copy(rpm_file, "/root/lab.rpm")
    server.copy(pacman.package(tmp_path, "lab", "1-1", "any"), "/root/lab.pkg.tar.gz")
    server.write("/etc/pacman.conf", "[options]\nSigLevel = Never\n")
    server.drop_in(SETTLE, "[Service]\nExecStart=\nExecStart=true\n")
    try:
        server.sh(f"{rpm} --initdb; mkdir -p /var/lib/pacman; pacman -Q || true")
        for ask, install in [
            (f"{rpm} -qa", f"{rpm} -i --nodeps /root/lab.rpm"),
            ("pacman -Q || true", "pacman -U --noconfirm /root/lab.pkg.tar.gz"),
        ]:
            assert starts_it(server, install)
            assert not starts_it(server, ask)
        assert not starts_it(server, "dpkg -l; apt-get update")
    finally:
        server.drop_in(SETTLE, "")


def starts_it(server, command):
    def last_start():
        time.sleep(0.5)
        wait_until_idle(server)
        return server.show(SETTLE, "InvocationID")

    before = last_start()
    server.sh(command)
    return last_start() != before
