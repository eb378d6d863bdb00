"""A newer package over an older one, on a machine that reports: with dpkg, and with rpm."""

import pytest

from protocol.version import __version__
from tests.lab.debian13 import Debian13
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd import Container
from tests.lab.systemd_server import DEB, PATH, SERVICE, TIMER, Server, Server13
from tests.lab.systemd_software import build_packages, copy_project, released_deb
from tests.lab.tools import need_root
from tests.systemd.test_package import assert_compiled

KEPT = "sha256sum /etc/update-agent/{config.toml,token} /var/lib/update-agent/outbox/*.json"
SETTLE = "update-agent-settle.service"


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
def test_the_deb_replaces_the_released_one(deb, receiver, system, builder, python):
    released = released_deb(builder, python)
    with system(deb) as server:
        server.copy(released, "/root/released.deb")
        server.sh("apt-get install -y /root/released.deb")
        assert server.sh("update-agent --version") == "update-agent 0.1.0\n"
        assert_upgrade_keeps_all(server, receiver, f"apt-get install -y {DEB}")
        server.sh("apt-get purge -y update-agent")
        assert server.unit_traces() + server.sh("find /etc /usr -path '*update-agent*'") == ""


def test_the_rpm_installs_upgrades_and_is_removed(receiver, tmp_path):
    need_root()
    older = copy_project(tmp_path / "older")
    (older / "protocol/version.py").write_text('__version__ = "0.0.1"\n')
    (older / "agent/gone").mkdir()
    (older / "agent/gone/__init__.py").touch()
    [old] = build_packages(tmp_path / "old", "x86_64", project=older)
    [new] = build_packages(tmp_path / "new", "x86_64")
    with Server(new) as server:
        server.resemble_rhel()
        server.copy(old, "/root/old.rpm")
        assert "/usr/bin/python3.11 or" in server.run("rpm -U /root/old.rpm --test").stderr
        assert "setup --url" in server.sh("rpm -U /root/old.rpm /srv/rpms/lab-python-*")
        assert_upgrade_keeps_all(server, receiver, f"rpm -U /mnt/dist/{new.name}")
        assert server.sh("rpm --verify update-agent; find /usr/lib/update-agent -name gone") == ""

        another = server.build_rpm("lab-python3.14", "/usr/lib64/python3.14/os.py")
        server.sh(f"/usr/libexec/update-agent/hook clean; rpm -i {another}")
        assert_compiled(server)

        server.sh("rpm -e update-agent")
        assert server.unit_traces() + server.sh("find /usr -path '*update-agent*'") == ""
        assert sorted(server.sh("ls /etc/update-agent").split()) == ["config.toml", "token"]
