import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab.systemd_software import PROJECT
from tests.lab.systems import sh
from tests.lab.tools import need


class Ansible:
    """On this machine, with nothing of its own Ansible settings. Its ssh reaches nobody."""

    def __init__(self, folder, programs):
        self.folder, self.programs = folder, programs
        self.env = {
            **{name: value for name, value in os.environ.items() if not name.startswith("ANSIBLE_")},
            "ANSIBLE_CONFIG": str(folder / "ansible.cfg"),
            "ANSIBLE_HOME": str(folder),
            "ANSIBLE_REMOTE_TEMP": str(folder / "remote"),
            "ANSIBLE_SSH_EXECUTABLE": need("false"),
            "LC_ALL": "C.UTF-8",
        }
        (folder / "ansible.cfg").touch()

    def install(self, source):
        sh(
            need(str(self.programs / "ansible-galaxy")),
            "collection",
            "install",
            source,
            env=self.env,
            input="",
        )

    def play(self, playbook, inventory, *arguments, before=(), env=None):
        """The exit status, and all that it said on one line."""
        (self.folder / "inventory").write_text(inventory)
        program = [*before, self.programs / "ansible-playbook", f"update_agent.fleet.{playbook}"]
        done = subprocess.run(
            [*program, "-i", "inventory", *arguments],
            env=self.env | (env or {}),
            cwd=self.folder,
            input="",
            capture_output=True,
            text=True,
        )
        return done.returncode, " ".join((done.stdout + done.stderr).split())


@pytest.fixture
def debians(system_test, tmp_path):
    return Ansible(tmp_path, Path("/usr/bin"))


@pytest.fixture(scope="module")
def ansible(system_test, tmp_path_factory):
    """PyPI's, with the collection."""
    ansible = Ansible(tmp_path_factory.mktemp("ansible"), Path(sys.executable).parent)
    ansible.install(PROJECT / "packaging/ansible")
    return ansible
