"""Debian's dnf and zypper: `patch` on real packages in a private root, and the agent's own .rpm."""

import json
import sys
from pathlib import Path

import pytest

from protocol.version import __version__
from tests.lab import rpms
from tests.lab.ansible_fleet import pypi_ansible
from tests.lab.checking import agent_env
from tests.lab.debian_root import debian_packages, debian_root
from tests.lab.systemd_server import Server
from tests.lab.systemd_software import PROJECT
from tests.lab.systems import sh
from tests.lab.tools import free_port, need

COLLECTION = PROJECT / "packaging/ansible"
# An empty /run hides any systemd of this machine.
NO_SYSTEMD = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh"]
HERE = f"here ansible_connection=local ansible_become=false ansible_python_interpreter={sys.executable}\n"


@pytest.fixture(scope="module")
def world(system_test, tmp_path_factory):
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.fixture(params=["dnf", "zypper"])
def manager(request):
    need(request.param)
    return request.param


@pytest.fixture
def root(world, tmp_path):
    return world.root.copy(tmp_path / "an image")


@pytest.fixture
def patch(ansible, manager, root, tmp_path):
    def play(*arguments, config=""):
        """Also gives what is newly installed."""
        config = f'checkers = ["{manager}"]\n[{manager}]\nroot = "{root.path}"\n{config}'
        path = f"{Path(sys.executable).parent}:/usr/bin:/bin"
        env = agent_env(tmp_path, config, PATH=path, ZYPP_LOGFILE="/dev/null")
        own = {name: value for name, value in env.items() if name.startswith(("UPDATE_", "PATH", "ZYPP"))}
        before = root.installed()
        status, said = ansible.play("patch", HERE, "--limit", "here", *arguments, before=NO_SYSTEMD, env=own)
        return status, said, root.installed() - before

    return play


def test_it_installs_the_fixes_but_for_what_is_locked_or_ignored(patch, manager, root):
    if manager == "dnf":
        root.write("etc/dnf/dnf.conf", "[main]\nexcludepkgs=webserver\n")
    else:
        sh("zypper", "--root", root.path, "addlock", "webserver")
        root.rpm("--erase", "--justdb", "glibc.i686")  # or zypper would keep glibc back by itself
    status, said, new = patch(config='[[ignore]]\nname = "glibc*"\n')
    assert (status, new) == (0, {"hidden-fix-7.2-1.x86_64"}), said
    assert "Held by a lock or an exclude: webserver" in said and "rules: glibc" in said
    assert "so the receiver's lists do not name it as here" in said
    if manager == "zypper":
        locks = sh("zypper", "--root", root.path, "locks")
        assert "webserver" in locks and "glibc" not in locks


def test_named_packages_remove_nothing_and_a_dead_repository_fails_the_host(patch, root):
    root.add_repository("dead", f"http://127.0.0.1:{free_port()}")
    status, said, new = patch("-e", "update_agent_packages=python3.11,webserver,successor")
    assert (status, new) == (2, {"python3.11-3.11.10-1.el9.x86_64", "webserver-1.10-1.x86_64"}), said
    assert "Left out successor: would REMOVE retired" in said and "fixes may be missing" in said


def test_the_rpm_is_installed_once_where_the_system_calls_itself_rhel_or_suse(packages):
    rpm = packages["x86_64"]
    binds = {"/mnt/ansible": pypi_ansible(), "/mnt/c/ansible_collections/update_agent/fleet": COLLECTION}
    offer = {"packages": {"rpm x86_64": {"path": f"/mnt/dist/{rpm.name}", "version": __version__}}}
    script = "PYTHONPATH=/mnt/ansible ANSIBLE_COLLECTIONS_PATH=/mnt/c /mnt/ansible/bin/ansible localhost "
    script += f"-m update_agent.fleet.install_package -a '{json.dumps(offer)}'"
    with Server(rpm, binds | {"/mnt/debian": debian_packages("rpm", root=debian_root())}) as server:
        server.write("/etc/apt/sources.list", "deb [trusted=yes] copy:/mnt/debian ./\n")
        server.sh("apt-get update; apt-get install -y rpm")
        server.resemble_rhel()
        for system in 'ID=rocky\nID_LIKE="rhel fedora"\n', 'ID="sles"\nID_LIKE="suse"\n':
            server.write("/etc/os-release", system)
            assert "CHANGED" in server.sh(script) and "SUCCESS" in server.sh(script)
            assert __version__ in server.sh("update-agent --version; rpm --erase update-agent")
