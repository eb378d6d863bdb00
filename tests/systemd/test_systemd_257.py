"""The agent's package and the receiver's unit on Debian 13: systemd 257, apt 3 and Python 3.13."""

import pytest

from tests.lab.systemd_server import DEB, PATH, SERVICE, TIMER, Server13, updates_of
from tests.lab.tools import wait_for
from tests.systemd.test_guide import SETUP, URL, assert_sound, machine_named, report_count, wait_until_serving
from tests.systemd.test_sandbox import add_outdated_service, assert_confined, comparable


@pytest.fixture(scope="module")
def server(deb):
    with Server13(deb) as server:
        server.install_receiver()
        server.sh(f"apt-get install -y {DEB}")
        server.sh("cp /mnt/project/systemd/update-receiver.service /etc/systemd/system/")
        server.sh("systemctl enable --now update-receiver")
        add_outdated_service(server)
        wait_until_serving(server)
        server.reader = server.sh("update-receiver token create reader --scope read")
        server.said = server.sh(SETUP, server.sh("update-receiver token create agent"))
        yield server


def latest_report(server):
    machine = machine_named(server, "web-01")
    return server.get(f"{URL}/api/v1/machines/{machine['id']}", server.reader)["report"]


def test_setup_delivers_what_a_shell_finds(server):
    assert "Sent report" in server.said
    assert server.show(SERVICE, "StatusText") == "Everything was checked.", server.said
    assert [server.show(unit, "ActiveState") for unit in (TIMER, PATH)] == ["active", "active"]
    report = latest_report(server)
    assert updates_of(report)["apt", "lab-fix"]["type"] == "security"
    assert updates_of(report)["restart", "lab.service"]["phasing"] == "needs restart"
    assert comparable(server.check_in_shell()) == comparable(report)


def test_the_units_verify_and_score_well(server):
    assert_sound(server, "/lib/systemd/system/update-agent* /etc/systemd/system/update-*.service")


def test_the_sandbox_holds(server):
    def report(server):
        server.run(f"systemctl start {SERVICE}")
        return latest_report(server)

    assert_confined(server, report)


def test_the_agent_does_not_ask_for_its_own_restart(server):
    """As when a library is upgraded during a run."""
    own = "cp --remove-destination /bin/sleep own"
    outdated = f"cd /var/cache/update-agent; {own}; ./own 1h & sleep 1; {own}; exec update-agent run"
    server.drop_in(SERVICE, f"[Service]\nExecStart=\nExecStart=sh -c '{outdated}'\n")
    server.sh(f"systemctl start {SERVICE}; rm -r /etc/systemd/system/{SERVICE}.d; systemctl daemon-reload")
    hint = comparable(latest_report(server))["restart"]["update_hint"]
    assert f"# {SERVICE} ends with its job" in hint and f"-- {SERVICE}" not in hint


def test_the_timer_reports(server):
    reports = report_count(server)
    server.drop_in(TIMER, "[Timer]\nOnBootSec=\nOnActiveSec=1\nRandomizedDelaySec=0\nAccuracySec=1s\n")
    server.sh(f"systemctl restart {TIMER}")
    wait_for(lambda: report_count(server) > reports, "the timer's report")


def test_an_upgrade_brings_a_report(server):
    server.sh(f"dpkg -i {server.build('lab-fix', 2)}")
    wait_for(lambda: ("apt", "lab-fix") not in updates_of(latest_report(server)), "the report", 180)


def test_removal_leaves_nothing(server):
    server.sh(f"apt-get remove -y update-agent; rm -rf /etc/systemd/system/{TIMER}.d")
    assert server.unit_traces() == ""
