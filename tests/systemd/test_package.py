"""The Debian package in a booted container: what it holds, what `setup` does with it, and its removal."""

import pytest

from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_server import DEB, PATH, SERVICE, TIMER, Server
from tests.lab.systemd_software import snippet


@pytest.fixture(scope="module")
def machine(deb, tmp_path_factory):
    with ReceiverProcess(tmp_path_factory.mktemp("receiver")) as receiver, Server(deb) as server:
        server.lend(receiver.port)
        server.setup, server.token = f"update-agent setup --url {receiver.url}", receiver.token() + "\n"
        yield server


def test_the_token_can_be_a_credential(server):
    server.sh(server.setup, server.token)
    server.sh("mkdir -p /etc/credstore; mv /etc/update-agent/token /etc/credstore/update-agent")
    assert server.run(f"systemctl start {SERVICE}").returncode
    assert "the config or the token is unusable" in server.show(SERVICE, "StatusText")
    server.drop_in(SERVICE, snippet("systemd.md", "LoadCredential="))
    server.sh(f"systemctl start {SERVICE}; journalctl --sync")
    assert "Sent report" in server.sh(
        f"journalctl -o cat _SYSTEMD_INVOCATION_ID={server.show(SERVICE, 'InvocationID')}"
    )


def test_an_upgrade_keeps_the_units_and_removal_leaves_none(server):
    server.write("/etc/update-agent/checkers.d/own", "#!/bin/sh\nexit 1\n", "755")  # a failed unit lingers
    server.sh(server.setup, server.token)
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
    depends, architecture = server.sh("dpkg-query -Wf '${Depends};${Architecture}' update-agent").split(";")
    assert depends == f"python3 (>= 3.{minor}), python3 (<< 3.{minor + 1})"
    assert architecture == server.sh("dpkg --print-architecture").strip()
    imports = server.sh("python3 -IBv /usr/bin/update-agent --version 2>&1")
    assert "code object from '/usr/lib/update-agent/agent/__pycache__/cli." in imports
    assert "bytecode is stale" not in imports


def test_setup_leaves_a_masked_or_hand_written_unit_alone(server):
    server.sh(f"systemctl mask {PATH}; cp /lib/systemd/system/{SERVICE} /etc/systemd/system/")
    assert f"Kept /etc/systemd/system/{SERVICE}" in server.sh(server.setup, server.token)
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
def test_setup_installs_no_unit_for_what_another_user_could_replace(machine, path, spoil, mend):
    machine.sh(f"command -v update-agent || apt-get install -y {DEB}")
    machine.sh(f"{spoil} {path}")
    try:
        done = machine.run(machine.setup, machine.token)
    finally:
        machine.sh(f"{mend} {path}")
    assert done.returncode == 2
    assert machine.sh(f"echo {path}").strip() + " " in done.stderr.replace(";", " ")
    assert machine.show(TIMER, "UnitFileState") == "disabled"
    assert machine.run("test -e /etc/update-agent").returncode == 1
