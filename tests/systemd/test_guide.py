"""The deployment guide's own commands, and then the life of that installation, in a booted container."""

import json
import re
import sys
from pathlib import Path

import pytest
import trustme

from server_stub.feeds.sources import SOURCES
from tests.lab.debian_root import debian_packages, debian_root
from tests.lab.systemd_server import DEB, PATH, SERVICE, TIMER, Server, updates_of
from tests.lab.systemd_software import (
    command,
    commands,
    copy_project,
    package_wheels,
    receiver_wheels,
    snippet,
)
from tests.lab.tools import need, wait_for
from tests.lab.web import Reply, WebServer

URL = "http://127.0.0.1:8080"
SETUP = f"update-agent setup --url {URL}"
FILES = "find /etc/update-agent /etc/systemd/system -printf '%p %m %C@\\n' 2>/dev/null | sort"
# Every host is this one, under the name that it was called by.
NO_SSH = """
scp() { [ $# = 2 ] && cp "$1" "/root/${2#*:}"; }
ssh() (hostname "$1"; shift; cd /root; "$@")
"""
GUIDE = "how-to/deploy.md"
HEALTHY = '{"status":"ok"}'


def follow(server, holding, *changes, folder="/root/clone", stdin=""):
    """Runs the guide's command that holds this text, with each pair of `changes` replaced."""
    script = command(GUIDE, holding)
    for old, new in changes:
        assert old in script
        script = script.replace(old, new)
    return server.sh(f"{NO_SSH}\ncd {folder}\n{script}", stdin)


def test_no_command_of_the_guide_is_left_out():
    followed = re.findall(r'follow\(\s*\w+,\s*"([^"]+)"', Path(__file__).read_text())
    assert {command(GUIDE, holding) for holding in followed} == commands(GUIDE)


@pytest.fixture(scope="module")
def machine(deb, tmp_path_factory):
    """With the receiver installed as the guide says."""
    binds = {
        "/mnt/clone": copy_project(tmp_path_factory.mktemp("clone")),
        "/mnt/wheels": receiver_wheels(),
        "/mnt/package-wheels": package_wheels(),
        "/mnt/debian": debian_packages("caddy curl make nginx rpm", root=debian_root()),
    }
    with Server(deb, binds) as server:
        server.write("/etc/apt/sources.list.d/tools.list", "deb [trusted=yes] copy:/mnt/debian ./\n")
        server.write(
            "/etc/pip.conf", "[global]\nno-index = yes\nfind-links = /mnt/wheels /mnt/package-wheels\n"
        )
        server.sh("cp -r /mnt/clone /root/; echo 127.0.0.1 updates.example.com >>/etc/hosts")
        follow(server, "python3 -m venv")
        server.token = server.sh("sudo update-receiver token create agent")
        server.reader = server.sh("sudo update-receiver token create reader --scope read")
        wait_until_serving(server)
        yield server


@pytest.fixture(scope="module")
def published(machine):
    """After steps 2 and 3, with Caddy's own CA for a public one, and dist/ as the last release left it."""
    follow(machine, "install -y caddy")
    machine.write("/etc/caddy/Caddyfile", "{\nlocal_certs\n}\n" + snippet(GUIDE, "reverse_proxy"))
    follow(machine, "reload caddy")
    authority = "/var/lib/caddy/.local/share/caddy/pki/authorities/local/root.crt"
    machine.sh(f"cp {authority} /usr/local/share/ca-certificates/; update-ca-certificates")
    wait_for(lambda: machine.run(command(GUIDE, "/healthz")).stdout == HEALTHY, "Caddy's certificate")
    machine.write("/root/clone/dist/update-agent_0.1.0+py3.11_amd64.deb", "")
    machine.built = follow(machine, "make packages", ("make", "XZ_LEVEL=0 make"))
    return machine


@pytest.fixture
def prepared(published):
    """Without the package, which `server` leaves installed."""
    published.sh("dpkg --purge update-agent")
    return published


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


def fleet(server, prefix):
    listed = json.loads(follow(server, "update-receiver status", ("status", "status --json")))["items"]
    return [item for item in listed if item["hostname"].startswith(prefix)]


def test_one_machine_builds_five_packages_with_checksums(prepared):
    checked = re.findall(r"^update-agent\S*?[_.]([a-z]\w+\.\w+): OK$", prepared.built, re.M)
    assert sorted(checked) == ["aarch64.rpm", "amd64.deb", "arm64.deb", "armhf.deb", "x86_64.rpm"]
    assert prepared.sh("cd /root/clone; rpm -qp --qf '%{ARCH} ' dist/*.rpm") == "aarch64 x86_64 "


def test_the_feeds_are_fetched_once_they_are_turned_on(server):
    with WebServer(lambda _: Reply(404)) as feeds:
        server.lend(feeds.server_port)
        mirrors = [
            f"Environment=UPDATE_RECEIVER_FEED_{name.upper()}={feeds.url}/{name}/"
            for name in SOURCES
            if name.islower()
        ]
        server.drop_in("update-receiver.service", "\n".join(["[Service]", *mirrors, ""]))
        server.sh(SETUP, server.token)
        try:
            follow(server, "UPDATE_RECEIVER_FEEDS")
            assert server.sh("stat -c %a /etc/update-receiver.env") == "600\n"
            wait_for(lambda: any("/debian/" in each.path for each in feeds.requests), "the feed's request")
        finally:
            server.sh("rm -f /etc/update-receiver.env; systemctl restart update-receiver")
            server.drop_in("update-receiver.service", "")
            wait_until_serving(server)


def test_nginx_can_take_caddys_place(prepared):
    authority, live = trustme.CA(), "/etc/letsencrypt/live/updates.example.com"
    certificate = authority.issue_cert("updates.example.com")
    prepared.write(f"{live}/fullchain.pem", certificate.cert_chain_pems[0].bytes().decode())
    prepared.write(f"{live}/privkey.pem", certificate.private_key_pem.bytes().decode())
    prepared.write("/usr/local/share/ca-certificates/lab.crt", authority.cert_pem.bytes().decode())
    prepared.sh("update-ca-certificates; systemctl stop caddy")
    try:
        follow(prepared, "install -y nginx")
        prepared.write("/etc/nginx/conf.d/updates.conf", snippet(GUIDE, "proxy_pass"))
        follow(prepared, "reload nginx")
        wait_for(lambda: prepared.run(": </dev/tcp/127.0.0.1/443").returncode == 0, "nginx")
        assert follow(prepared, "/healthz") == HEALTHY
    finally:
        prepared.sh("systemctl stop nginx || true; systemctl start caddy")


def test_the_loop_brings_ten_machines_and_one_is_looked_after_and_retired(prepared):
    server, host = prepared, ("HOST", "app-10.example.com")
    follow(server, "--print-architecture", ("web-", "app-"))
    found = [(item["status"], item["total_updates"], item["check_failed"]) for item in fleet(server, "app-")]
    assert found == [("security", 3, False)] * 10
    assert "Nothing needed changing" in follow(server, "--print-architecture", ("web-{01..10}", "app-10"))

    token = server.sh("cat /etc/update-agent/token")
    follow(server, "token rotate", host)
    assert server.sh("cat /etc/update-agent/token") != token
    assert "0 failures" in follow(server, "update-agent doctor")
    follow(server, "systemctl start update-agent")
    assert "Sent report" in follow(server, "journalctl -u")

    follow(server, "apt-get purge")
    follow(server, "token revoke", host)
    follow(server, "machine retire", host)
    assert len(fleet(server, "app-")) == 9


def test_a_server_can_be_set_up_by_hand(prepared):
    prepared.sh("hostname by-hand; cp /root/clone/dist/*_amd64.deb /root/update-agent.deb")
    follow(prepared, "./update-agent.deb", folder="/root")
    follow(prepared, "update-agent setup --url", stdin=prepared.token)
    prepared.sh("apt-get purge -y update-agent")
    admin = follow(prepared, "--scope admin")
    assert prepared.get(f"{URL}/api/v1/machines?q=by-hand", admin)["page"]["total"] == 1


def test_dnf_and_zypper_install_the_rpm_with_a_python(prepared):
    prepared.resemble_rhel()
    remove = "rpm -e update-agent lab-python"
    try:
        follow(prepared, "uname -m")
        assert len(fleet(prepared, "db-")) == 2
        prepared.sh(remove)
        follow(prepared, "dnf install", folder="/root")
        prepared.sh(remove)
        follow(prepared, "zypper install", folder="/root")
        prepared.sh(remove)
    finally:
        prepared.run(remove)
        prepared.sh("rm -rf /etc/update-agent /var/{lib,cache}/update-agent /var/lib/rpm/* /etc/*/*/lab.repo")


def test_sudo_finds_a_uv_in_the_users_own_folder(machine):
    machine.sh("mkdir -p /root/.local/bin; mv /usr/local/bin/update-receiver /root/")
    machine.copy(need(Path(sys.executable).with_name("uv")), "/root/.local/bin/uv")
    machine.write("/etc/uv/uv.toml", 'offline = true\nno-index = true\nfind-links = ["/mnt/wheels"]\n')
    try:
        install = command("systemd.md", "tool install").replace("install PATH", "install /root/clone")
        machine.sh(f"PATH=/root/.local/bin:$PATH; {install}")
        assert machine.sh("/usr/local/bin/update-agent --version").startswith("update-agent ")
    finally:
        machine.sh("cd /usr/local/bin; rm -rf agent update-* /opt/uv; mv /root/update-receiver .")


def test_the_receiver_is_unprivileged_and_owns_what_root_made(machine):
    process = machine.sh(f"cat /proc/{machine.show('update-receiver', 'MainPID')}/status")
    uid = re.search(r"Uid:\s+(\d+)", process)[1]
    assert uid != "0"
    assert re.search(r"CapBnd:\s+0+\n", process)
    assert set(machine.sh("stat -c %u /var/lib/update-receiver/*").split()) == {uid}


def test_the_receiver_is_backed_up_daily(machine):
    assert machine.show("update-receiver-backup.timer", "ActiveState") == "active"
    machine.sh("systemctl start update-receiver-backup")
    assert "reader" in machine.sh("update-receiver token list --db /var/lib/update-receiver-backups/*day.db")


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


def test_the_receiver_sends_alerts_from_its_sandbox(server):
    with WebServer(lambda _: Reply()) as hook:
        server.lend(hook.server_port)
        server.write("/etc/update-receiver.env", f"UPDATE_RECEIVER_NOTIFY='json://{hook.url[7:]}/'\n", "600")
        server.sh(snippet("systemd.md", "notify-test"))
        assert len(hook.requests) == 1
        server.drop_in("update-receiver.service", snippet("systemd.md", "--public-url").replace("5m", "1s"))
        try:
            server.sh("systemctl restart update-receiver")
            server.sh(SETUP, server.token)
            wait_for(lambda: b"https://updates.example.com/" in hook.requests[-1].body, "the alert")
        finally:
            server.sh("rm /etc/update-receiver.env")
            server.drop_in("update-receiver.service", "")
            server.sh("systemctl restart update-receiver")
            wait_until_serving(server)


def test_the_units_verify_and_score_well(server):
    assert_sound(server, "/lib/systemd/system/update-* /etc/systemd/system/update-*.service")


def assert_sound(server, unit_files):
    verified = server.run(f"systemd-analyze verify {unit_files}")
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
        server.sh(f"{agent} setup --remove; rm -rf '{home}' /etc/other")
