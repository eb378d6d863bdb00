"""The README's commands, for an ordinary user on a Debian 13 that has only what the README asks for."""

import pytest

from tests.lab.debian_root import debian_root
from tests.lab.systemd_server import WithUpdates
from tests.lab.systemd_software import command, copy_project, development_wheels

# pytest still loads every test file. All of them would take as long as `make test` does outside.
SOME_TESTS = "-k 'test_project.py or test_released_database.py'"


class Minimal(WithUpdates):
    release = "trixie"

    def __init__(self):
        binds = {"/mnt/wheels": development_wheels("3.13")}
        asked = command("../README.md", "apt-get install").partition(" -y ")[2]
        super().__init__(binds, lambda: debian_root(self.release, f"{asked} systemd-sysv"))

    def as_user(self, script):
        return self.sh("runuser --login anna", f"cd clone && {script}")


@pytest.mark.system
@pytest.mark.timeout(1800)
def test_make_run_and_make_test_pass(tmp_path):
    with Minimal() as host:
        host.write("/etc/pip.conf", "[global]\nno-index = yes\nfind-links = /mnt/wheels\ncompile = no\n")
        host.sh("useradd --create-home --shell /bin/bash anna")
        host.copy(copy_project(tmp_path), "/home/anna/clone")
        host.sh("chown -R anna: /home/anna")

        shown = host.as_user("make run </dev/null")
        assert "lab-fix" in shown and "Status: security" in shown
        assert "check failed" not in shown
        shown = host.as_user(f'TEST_WORKERS=1 PYTEST_ADDOPTS="{SOME_TESTS}" make test')
        assert " passed" in shown.splitlines()[-1]
