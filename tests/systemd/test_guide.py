"""The deployment guide's own commands, and then the life of that installation, in a booted container."""

import json
import re

import pytest

from tests.lab.systemd_server import DEB, Server, updates_of
from tests.lab.systemd_software import copy_project, download_wheels, snippet
from tests.lab.tools import wait_for

URL = "http://127.0.0.1:8080"
SETUP = f"update-agent setup --url {URL}"
SERVICE, TIMER, PATH = "update-agent.service", "update-agent.timer", "update-agent.path"
FILES = "find /etc/update-agent /etc/systemd/system -printf '%p %m %C@\\n' 2>/dev/null | sort"
# Every host is this one, under the name that it was called by.
NO_SSH = """
scp() { cp "$1" "/root/${2#*:}"; }
ssh() (hostname "$1"; shift; cd /root; "$@")
"""


@pytest.fixture(scope="module")
def machine(deb, tmp_path_factory):
    """With the receiver installed as the guide says."""
    shared = tmp_path_factory.mktemp("shared")
    download_wheels(shared / "wheels")
    copy_project(shared / "clone")
    with Server(deb, {"/mnt/shared": shared}) as server:
        server.write("/etc/pip.conf", "[global]\nno-index = yes\nfind-links = /mnt/shared/wheels\n")
        server.sh("cp -r /mnt/shared/clone /root/clone; cp -r /mnt/dist /root/clone/")
        server.sh("cd /root/clone\n" + snippet("deploy.md", "python3 -m venv"))
        server.token = server.sh("sudo update-receiver token create agent")
        server.reader = server.sh("sudo update-receiver token create reader --scope read")
        wait_until_serving(server)
        yield server


@pytest.fixture
def server(machine):
    """With the agent's package, which is not yet set up."""
    machine.sh(f"hostname web-01; apt-get install -y {DEB}")
    yield machine
    machine.sh(
        "update-agent setup --remove || true; apt-get purge -y update-agent; "
        "rm -rf /etc/update-agent /etc/systemd/system/update-agent*; systemctl daemon-reload"
    )


def wait_until_serving(server):
    def listens():
        assert server.show("update-receiver", "NRestarts") == "0", server.sh("journalctl -u update-receiver")
        return server.run(": </dev/tcp/127.0.0.1/8080").returncode == 0

    wait_for(listens, "the receiver")


def machine_named(server, hostname):
    [found] = server.get(f"{URL}/api/v1/machines?q={hostname}", server.reader)["items"]
    return found


def report_count(server):
    reports = f"{URL}/api/v1/machines/{machine_named(server, 'web-01')['id']}/reports"
    return server.get(reports, server.reader)["page"]["total"]


def test_the_loop_brings_ten_machines_and_can_be_repeated(server):
    loop = snippet("deploy.md", "for host in").replace("https://updates.example.com", URL)
    start = f"{NO_SSH}\ncd /root/clone\n"
    server.sh(start + loop.replace("web-{01..10}", "app-{01..10}"))
    again = server.sh(start + loop.replace("web-{01..10}", "app-10"))
    fleet = json.loads(server.sh(snippet("deploy.md", "update-receiver status").strip() + " --json"))["items"]
    assert [
        (item["status"], item["total_updates"], item["check_failed"])
        for item in fleet
        if item["hostname"].startswith("app-")
    ] == [("security", 3, False)] * 10
    assert "Nothing needed changing" in again


def test_the_receiver_is_unprivileged_and_owns_what_root_made(machine):
    process = machine.sh(f"cat /proc/{machine.show('update-receiver', 'MainPID')}/status")
    uid = re.search(r"Uid:\s+(\d+)", process)[1]
    assert uid != "0"
    assert re.search(r"CapBnd:\s+0+\n", process)
    assert set(machine.sh("stat -c %u /var/lib/update-receiver/*").split()) == {uid}


def test_a_token_made_before_the_receivers_first_start_works(machine):
    folder = "/var/lib/private/update-receiver"
    machine.sh(f"systemctl stop update-receiver; mv {folder} /root/kept; rm /var/lib/update-receiver")
    try:
        early = machine.sh("sudo update-receiver token create early --scope read")
        machine.sh("systemctl start update-receiver")
        wait_until_serving(machine)
        assert machine.get(f"{URL}/api/v1/machines", early)["items"] == []
    finally:
        machine.sh(f"systemctl stop update-receiver; rm -r {folder}; mv /root/kept {folder}")
        machine.sh("systemctl start update-receiver")
        wait_until_serving(machine)


def test_the_units_verify_and_score_well(server):
    verified = server.run("systemd-analyze verify /lib/systemd/system/update-* /etc/systemd/system/update-*")
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    for unit, most in {"update-agent": 4.0, "update-agent-settle": 4.0, "update-receiver": 2.0}.items():
        score = re.search(r"exposure level for \S+ (\d+\.\d)", server.sh(f"systemd-analyze security {unit}"))
        assert float(score[1]) <= most


def test_setup_starts_the_units_and_reports_and_a_repeat_changes_nothing(server):
    untouched = server.sh(FILES)
    assert "Would write /etc/update-agent/token" in server.sh(f"{SETUP} --dry-run", server.token)
    assert server.sh(FILES) == untouched

    assert "Sent report" in server.sh(SETUP, server.token)
    assert [server.show(unit, "ActiveState") for unit in (TIMER, PATH)] == ["active", "active"]
    assert server.sh("stat -c %a /etc/update-agent/token") == "600\n"
    assert server.show(SERVICE, "StatusText") == "Everything was checked."
    assert "0 failures" in server.sh("update-agent doctor")
    assert server.token.strip() not in server.sh("journalctl; systemctl show update-agent")

    files, reports = server.sh(FILES), report_count(server)
    assert "Nothing needed changing" in server.sh(
        f"UPDATE_AGENT_TOKEN=$(cat) && export UPDATE_AGENT_TOKEN; {SETUP}", server.token
    )
    assert server.sh(FILES) == files
    assert report_count(server) > reports


def test_the_timer_makes_up_for_downtime_and_its_service_reports(server):
    server.sh(SETUP, server.token)
    server.sh(f"systemctl stop {TIMER}; touch -d '1 day ago' /var/lib/systemd/timers/stamp-{TIMER}")
    reports = report_count(server)
    calendar = re.search("OnCalendar=.*", server.sh(f"systemctl cat {TIMER}"))[0]
    server.drop_in(TIMER, f"[Timer]\nOnBootSec=\n{calendar}\nRandomizedDelaySec=0\nAccuracySec=1s\n")
    server.sh(f"systemctl start {TIMER}")
    wait_for(lambda: report_count(server) > reports, "the timer's report")
    current = server.get(f"{URL}/api/v1/machines/{machine_named(server, 'web-01')['id']}", server.reader)
    assert updates_of(current["report"]) == updates_of(server.check_in_shell())


def test_a_failure_reads_in_words_and_the_report_follows_later(server):
    server.write("/etc/update-agent/config.toml", '[server]\nretry_for = "0s"\n')
    server.write("/etc/update-agent/checkers.d/broken", "#!/bin/sh\necho no luck >&2; exit 1\n", "755")
    server.sh("systemctl stop update-receiver")
    try:
        assert server.run(SETUP, server.token).returncode == 3
        assert 'Status: "Not delivered' in server.run(f"systemctl status {SERVICE}").stdout
    finally:
        server.sh("systemctl start update-receiver")
        wait_until_serving(server)
    assert re.search(r"after \d earlier report", server.sh(SETUP))
    assert 'Status: "A checker has an error' in server.run(f"systemctl status {SERVICE}").stdout
    assert "broken: " in server.sh(f"journalctl -u {SERVICE} -p err -o cat")
    assert "The last run of the service failed" in server.run("update-agent doctor").stdout


def test_the_token_can_be_a_credential(server):
    server.sh(SETUP, server.token)
    server.sh("mkdir -p /etc/credstore; mv /etc/update-agent/token /etc/credstore/update-agent")
    assert server.run(f"systemctl start {SERVICE}").returncode
    assert "the config or the token is unusable" in server.show(SERVICE, "StatusText")
    reports = report_count(server)
    server.drop_in(SERVICE, snippet("systemd.md", "LoadCredential="))
    server.sh(f"systemctl start {SERVICE}")
    assert report_count(server) > reports


def test_an_upgrade_keeps_the_units_and_removal_leaves_none(server):
    server.write("/etc/update-agent/checkers.d/own", "#!/bin/sh\nexit 1\n", "755")  # a failed unit lingers
    server.sh(SETUP, server.token)
    server.sh(f"dpkg -i {DEB}")
    assert [server.show(unit, "ActiveState") for unit in (TIMER, PATH)] == ["active", "active"]
    assert server.sh("dpkg --verify update-agent") == ""
    assert server.unit_traces()

    server.sh("apt-get remove -y update-agent")
    assert server.unit_traces() == ""
    assert server.sh("find /usr -path '*update-agent*'") == ""
    assert server.sh("cat /etc/update-agent/token") == server.token
    server.sh("apt-get purge -y update-agent")
    assert server.sh("find /etc /var/lib /var/cache -path '*update-agent*' -not -type d").split() == [
        "/etc/update-agent/checkers.d/own"
    ]


def test_the_package_has_one_command_and_ready_bytecode(server):
    assert server.sh("dpkg -L update-agent | grep bin/").split() == ["/usr/bin/update-agent"]
    minor = int(server.sh("python3 -c 'import sys; print(sys.version_info.minor)'"))
    assert server.sh("dpkg-query -Wf '${Depends}; ${Architecture}' update-agent") == (
        f"python3 (>= 3.{minor}), python3 (<< 3.{minor + 1}); {server.sh('dpkg --print-architecture').strip()}"
    )
    imports = server.sh("python3 -IBv /usr/bin/update-agent --version 2>&1")
    assert "code object from '/usr/lib/update-agent/agent/__pycache__/cli." in imports
    assert "bytecode is stale" not in imports


@pytest.mark.parametrize("home", ["/root/my 100% tools", "/tmp/agent"])
def test_setup_from_a_wheel_names_that_program_and_removes_its_units(server, home):
    server.sh("apt-get purge -y update-agent")
    server.sh(f"python3 -m venv --without-pip '{home}'")
    server.sh(f"/opt/update-receiver/bin/pip --python '{home}/bin/python' install /root/clone")
    agent = f"'{home}/bin/agent'"
    try:
        assert "Sent report" in server.sh(
            f"{agent} setup --url {URL} --config /etc/other/a.toml", server.token
        )
        assert f"path={home}/bin/agent ;" in server.show(SERVICE, "ExecStart")
        verified = server.run("systemd-analyze verify /etc/systemd/system/update-agent*")
        assert (verified.returncode, verified.stderr) == (0, "")

        server.sh(f"apt-get install -y {DEB}; apt-get purge -y update-agent")
        assert server.show(TIMER, "ActiveState") == "active"

        server.sh(f"{agent} setup --remove --dry-run")
        assert server.show(TIMER, "ActiveState") == "active"
        server.sh(f"{agent} setup --remove")
        assert server.unit_traces() == ""
        assert "Nothing needed changing" in server.sh(f"{agent} setup --remove")
    finally:
        server.sh(f"{agent} setup --remove; rm -rf '{home}' /etc/other; apt-get install -y {DEB}")


def test_setup_leaves_a_masked_or_hand_written_unit_alone(server):
    server.sh(f"systemctl mask {PATH}; cp /lib/systemd/system/{SERVICE} /etc/systemd/system/")
    assert f"Kept /etc/systemd/system/{SERVICE}" in server.sh(SETUP, server.token)
    assert (server.show(PATH, "LoadState"), server.show(TIMER, "ActiveState")) == ("masked", "active")
    server.sh(f"update-agent setup --remove; test -f /etc/systemd/system/{SERVICE}")


@pytest.mark.parametrize(
    ("path", "spoil", "mend"),
    [
        ("/usr/bin/update-agent", "chown nobody", "chown root"),
        ("/usr/lib/update-agent/requests/api.py", "chmod o+w", "chmod o-w"),
        ("/usr/lib/update-agent/agent/__pycache__", "chown nobody", "chown root"),
        ("$(realpath /usr/bin/python3)", "chown nobody", "chown root"),
        ("$(python3 -c 'import json; print(json.__file__)')", "chown nobody", "chown root"),
        ("/etc", "chmod o+w", "chmod o-w"),
    ],
)
def test_setup_installs_no_unit_for_what_another_user_could_replace(machine, installed, path, spoil, mend):
    machine.sh(f"{spoil} {path}")
    try:
        done = machine.run(SETUP, machine.token)
    finally:
        machine.sh(f"{mend} {path}")
    assert done.returncode == 2
    assert machine.sh(f"echo {path}").strip() + " " in done.stderr.replace(";", " ")
    assert machine.show(TIMER, "UnitFileState") == "disabled"
    assert machine.run("test -e /etc/update-agent").returncode == 1


@pytest.fixture
def installed(machine):
    machine.sh(f"command -v update-agent || apt-get install -y {DEB}")
