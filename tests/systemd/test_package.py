"""The Debian package in a booted container: what it holds, what `setup` does with it, and its removal."""

import re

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


def test_the_package_has_one_command_and_compiles_anew_when_python_changes(server):
    assert server.sh("dpkg -L update-agent | grep bin/").split() == ["/usr/bin/update-agent"]
    assert_compiled(server)
    server.sh(f"/usr/libexec/update-agent/hook clean; dpkg -i {server.build('lab-other', 1)}")
    assert server.sh("find /usr/lib/update-agent -name '*.pyc'") == ""
    server.sh(f"dpkg -i {server.build('lab-python', 1, holding='/usr/bin/python3.14')}")
    assert_compiled(server)
    server.sh("dpkg --purge lab-other lab-python")


def assert_compiled(server):
    """Nothing that a run imports is compiled by it."""
    run = "/usr/libexec/update-agent/python -IBv /usr/bin/update-agent run --no-send"
    loaded = re.findall(r"code object from '?(/usr/lib/update-agent/[^'\s]+)", server.run(run).stderr)
    assert len(loaded) > 100
    assert [path for path in loaded if not path.endswith(".pyc")] == []


def test_the_launcher_takes_the_default_python_or_else_the_newest_that_it_trusts(server):
    def chosen():
        return server.sh("/usr/libexec/update-agent/python -c 'import sys; print(sys.executable)'").strip()

    try:
        server.sh("cd /usr/bin; for minor in 6 10 13 14 15; do cp python3.11 python3.$minor; done")
        assert chosen() == "/usr/bin/python3.11"
        server.sh("ln -sf python3.6 /usr/bin/python3")
        assert chosen() == "/usr/bin/python3.14"
        server.sh("install -d -m 777 /opt/open; cd /usr/bin; mv python3.14 /opt/open; ln -s /opt/open/* .")
        assert chosen() == "/usr/bin/python3.13"
        server.sh("chgrp staff /usr/bin/python3.13; chmod g+w /usr/bin/python3.13")
        assert chosen() == "/usr/bin/python3.11"

        server.sh("cd /usr/bin; rm python3.1[034]; mv python3.11 /root/")
        done = server.run(server.setup)
        assert done.returncode == 2 and "dnf install python3.12" in done.stderr
        done = server.run("update-agent run --format nagios")
        assert done.returncode == 3 and done.stdout.startswith("UPDATES UNKNOWN - ")
    finally:
        server.sh("cd /usr/bin; mv /root/python3.11 . || true; rm -rf python3.{6,10,13,14,15} /opt/open")
        server.sh("ln -sf python3.11 /usr/bin/python3")


def test_the_systems_own_libraries_do_not_replace_the_packages(server):
    site = "/usr/lib/python3/dist-packages"
    server.write(f"{site}/ruamel/__init__.py", "")
    server.write(f"{site}/ruamel.pth", "import ruamel\n")
    try:
        script = (
            "sed 's/^script()/import ruamel.yaml as y;print(y.__file__)/' /usr/bin/update-agent | python3 -IB"
        )
        assert server.sh(script) == "/usr/lib/update-agent/ruamel/yaml/__init__.py\n"
    finally:
        server.sh(f"rm -r {site}/ruamel*")


def test_on_a_minimal_debian_its_dependencies_are_enough(deb, tmp_path):
    with ReceiverProcess(tmp_path) as receiver, Server(deb) as server:
        server.lend(receiver.port)
        server.sh("cp -r /usr/share/distro-info /root/; dpkg --purge python3-apt distro-info-data")
        assert "distro-info-data is not installed" in server.run(f"dpkg -i {DEB}").stderr
        server.sh(f"dpkg -i {server.build('distro-info-data', 1)}; mv /root/distro-info /usr/share/")
        server.sh("dpkg --configure update-agent")
        server.sh(f"update-agent setup --url {receiver.url}", receiver.token())
        assert server.show(SERVICE, "StatusText") == "Everything was checked."


def test_setup_leaves_a_masked_or_hand_written_unit_alone(server):
    server.sh(f"systemctl mask {PATH}; cp /lib/systemd/system/{SERVICE} /etc/systemd/system/")
    assert f"Kept /etc/systemd/system/{SERVICE}" in server.sh(server.setup, server.token)
    assert (server.show(PATH, "LoadState"), server.show(TIMER, "ActiveState")) == ("masked", "active")
    server.sh(f"update-agent setup --remove; test -f /etc/systemd/system/{SERVICE}")


@pytest.mark.parametrize(
    ("path", "spoil", "mend"),
    [
        ("/usr/bin/update-agent", "chown nobody", "chown root"),
        ("/usr/libexec/update-agent/python", "chmod o+w", "chmod o-w"),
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
