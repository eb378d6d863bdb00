"""This release over an earlier one and back, by the commands of docs/how-to/upgrade.md."""

import json
import re
from pathlib import Path

import pytest

from protocol.version import __version__
from tests.lab.debian13 import Debian13
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd import Container
from tests.lab.systemd_server import DEB, PATH, SERVICE, TIMER, Server, Server13
from tests.lab.systemd_software import (
    LAST_RELEASE,
    PROJECT,
    command,
    commands,
    copy_project,
    last_packages,
    receiver_wheels,
    released_deb,
    released_source,
)
from tests.systemd.test_guide import SETUP, report_count, wait_until_serving
from tests.systemd.test_package import assert_compiled

KEPT = "sha256sum /etc/update-agent/{config.toml,token} /var/lib/update-agent/outbox/*.json"
SETTLE = "update-agent-settle.service"
PAGE, LAST_VERSION = "how-to/upgrade.md", "0.2.0"


def step(holding):
    return command(PAGE, holding)


def test_no_command_of_the_page_is_left_out():
    tests = Path(__file__).read_text() + (PROJECT / "tests/packaging/test_container.py").read_text()
    assert {step(holding) for holding in re.findall(r'\bstep\("([^"]+)"', tests)} == commands(PAGE)


def with_file(package, script):
    """Runs the script beside that package, under the name that the page gives it."""
    return f"cd /root; cp {package} update-agent{Path(package).suffix}; {script}"


def assert_reports_as(server, version, agent="update-agent"):
    assert server.sh(f"{agent} --version") == f"update-agent {version}\n"
    server.sh(f"systemctl start {SERVICE}")
    assert server.show(SERVICE, "StatusText") == "Everything was checked."


@pytest.fixture
def receiver(system_test, tmp_path):
    with ReceiverProcess(tmp_path / "receiver") as running:
        yield running


def assert_upgrade_keeps_all(server, receiver, upgrade):
    """The older package is installed. A report of it waits in the outbox while `upgrade` runs."""
    server.lend(receiver.port)
    server.write("/etc/update-agent/config.toml", 'checkers = ["apt"]\n[server]\nretry_for = "0s"\n')
    server.drop_in(SETTLE, "[Service]\nExecStart=\nExecStart=true\n")  # no run but those asked for here
    server.sh(f"update-agent setup --url {receiver.url}", receiver.token())
    receiver.stop()
    server.run(f"systemctl start {SERVICE}")
    receiver.start()

    def state():
        since = [server.show(unit, "ActiveEnterTimestampMonotonic") for unit in (TIMER, PATH)]
        return server.sh(KEPT), since, server.sh(f"systemctl is-active {TIMER} {PATH}")

    before = state()
    assert "setup --url" not in server.sh(upgrade)
    assert state() == before
    assert server.show(SERVICE, "NeedDaemonReload") == "no"
    assert_compiled(server)

    server.sh(f"systemctl start {SERVICE}")
    [machine] = receiver.machines()
    assert machine["status"] == "security"
    assert server.sh("update-agent --version") == f"update-agent {__version__}\n"
    assert receiver.get(f"/api/v1/machines/{machine['id']}/reports")["page"]["total"] == 3
    server.sh(f"rm -r /etc/systemd/system/{SETTLE}.d")


@pytest.mark.parametrize(
    ("system", "builder", "python"), [(Server, Container, "3.11"), (Server13, Debian13, "3.13")]
)
def test_the_deb_replaces_that_of_the_first_release(deb, receiver, system, builder, python):
    released = released_deb(builder, python)
    with system(deb) as server:
        server.copy(released, "/root/released.deb")
        server.sh("apt-get install -y /root/released.deb")
        assert server.sh("update-agent --version") == "update-agent 0.1.0\n"
        assert_upgrade_keeps_all(server, receiver, f"apt-get install -y {DEB}")
        server.sh("apt-get purge -y update-agent")
        assert server.unit_traces() + server.sh("find /etc /usr -path '*update-agent*'") == ""


def test_the_deb_replaces_that_of_the_last_release(deb, receiver):
    with Server13(deb) as server:
        server.copy(next(last_packages().glob("*.deb")), "/root/last.deb")
        server.sh("apt-get install -y /root/last.deb")
        assert server.sh("update-agent --version") == f"update-agent {LAST_VERSION}\n"
        assert_upgrade_keeps_all(server, receiver, with_file(DEB, step("apt-get install -y ./")))
        assert server.sh("dpkg --verify update-agent") == ""
        assert_nothing_left_of_the_last(server)


def assert_nothing_left_of_the_last(server):
    """The folder has moved since."""
    assert (released_source(LAST_RELEASE) / "checkers/docker/packages").is_dir()
    server.sh("test ! -e /usr/lib/update-agent/checkers/docker/packages")
    assert server.sh("ls -d /usr/lib/update-agent/update_agent-* | wc -l") == "1\n"


def test_the_rpm_installs_upgrades_and_is_removed(receiver, packages):
    new = packages["x86_64"]
    rpm = f"/mnt/dist/{new.name}"
    with Server(new) as server:
        server.resemble_rhel()
        server.copy(next(last_packages().glob("*.rpm")), "/root/last.rpm")
        assert "/usr/bin/python3.11 or" in server.run(f"rpm -U {rpm} --test").stderr
        assert "setup --url" in server.sh("rpm -U /root/last.rpm /srv/rpms/lab-python-*")
        assert_upgrade_keeps_all(server, receiver, with_file(rpm, step("dnf install")))
        assert server.sh("rpm --verify update-agent") == ""
        assert_nothing_left_of_the_last(server)

        server.sh(with_file("/root/last.rpm", step("--oldpackage")))
        assert_reports_as(server, LAST_VERSION)
        server.sh(with_file(rpm, step("zypper install")))
        assert_reports_as(server, __version__)

        another = server.build_rpm("lab-python3.14", "/usr/lib64/python3.14/os.py")
        server.sh(f"/usr/libexec/update-agent/hook clean; rpm -i {another}")
        assert_compiled(server)

        server.sh("rpm -e update-agent")
        assert server.unit_traces() + server.sh("find /usr -path '*update-agent*'") == ""
        assert sorted(server.sh("ls /etc/update-agent").split()) == ["config.toml", "token"]


@pytest.fixture(scope="module")
def machine(deb, tmp_path_factory):
    """With the last release's receiver, installed as its guide said, and a clone of each release."""
    last = released_source(LAST_RELEASE)
    binds = {
        "/mnt/old": last,
        "/mnt/new": copy_project(tmp_path_factory.mktemp("clone")),
        "/mnt/last": last_packages(),
        "/mnt/old-wheels": receiver_wheels(last),
        "/mnt/wheels": receiver_wheels(),
    }
    [install] = re.findall(
        r"^sudo python3 -m venv.*?(?=^```)", (last / "docs/deploy.md").read_text(), re.M | re.S
    )
    with Server(deb, binds) as server:
        server.write("/etc/pip.conf", "[global]\nno-index = yes\nfind-links = /mnt/wheels /mnt/old-wheels\n")
        server.drop_in(SETTLE, "[Service]\nExecStart=\nExecStart=true\n")
        server.sh(f"cd /mnt/old\n{install}")
        server.token = server.sh("update-receiver token create agent")
        server.reader = server.sh("update-receiver token create reader --scope read")
        wait_until_serving(server)
        yield server


def test_receiver_and_agent_go_forward_and_back_one_at_a_time(machine):
    def pending():
        rows = json.loads(machine.sh("update-receiver query pending_updates checker=apt --format json"))
        return {row["name"]: row["first_seen_at"] for row in rows["items"]}

    def assert_all_works(receiver, agent, reports):
        wait_until_serving(machine)
        assert machine.sh("update-receiver --version") == f"update-receiver {receiver}\n"
        assert_reports_as(machine, agent)
        assert (report_count(machine), pending()) == (reports, at_first)

    machine.sh(f"apt-get install -y /mnt/last/*.deb; {SETUP}", machine.token)
    at_first = pending()
    assert "lab-fix" in at_first

    assert "web-01" in machine.sh("cd /mnt/new\n" + step("update-receiver backup"))
    assert_all_works(__version__, LAST_VERSION, 2)
    machine.sh(with_file(DEB, step("apt-get install -y ./")))
    assert_all_works(__version__, __version__, 3)

    machine.sh("cd /mnt/old\n" + step("copy-to"))
    assert_all_works(LAST_VERSION, __version__, 2)  # the backup has only the first
    machine.sh(with_file("/mnt/last/*.deb", step("--allow-downgrades")))
    machine.sh(step("applied-"))
    assert_all_works(LAST_VERSION, LAST_VERSION, 3)
    machine.sh("apt-get purge -y update-agent")


def test_an_agent_from_pip_goes_forward_and_back(machine):
    agent, upgrade = "/opt/update-agent/bin/update-agent", step("/opt/update-agent/bin/pip")
    machine.sh("python3 -m venv /opt/update-agent; /opt/update-agent/bin/pip install --no-compile /mnt/old")
    machine.sh(f"/opt/update-agent/bin/{SETUP}", machine.token)
    try:
        for clone, version in ("new", __version__), ("old", LAST_VERSION):
            machine.sh(step("applied-"))
            assert "Sent report" in machine.sh(f"cd /mnt/{clone}\n{upgrade}")
            assert_reports_as(machine, version, agent)
    finally:
        machine.sh(f"{agent} setup --remove; rm -r /etc/update-agent /var/lib/update-agent")
