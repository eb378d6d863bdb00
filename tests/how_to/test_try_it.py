"""docs/how-to/try-it.md, as a plain user of a booted Debian 12. The feeds' servers are a stand-in."""

import re

import pytest

from tests.lab import feeds
from tests.lab.debian_root import debian_packages, debian_root
from tests.lab.how_to import Page
from tests.lab.systemd_server import WithUpdates
from tests.lab.systemd_software import copy_project, receiver_wheels
from tests.lab.tools import wait_for

pytestmark = [
    pytest.mark.system,
    pytest.mark.timeout(1500),
]  # a new machine first builds the container's root

FLAW = "CVE-2023-44487"
FEEDS = {
    "kev": feeds.kev(FLAW),
    "epss": feeds.epss({FLAW: 0.94}),
    "debian": feeds.osv_zip(feeds.debian(FLAW, "lab-fix", "2")),
    # The agent finds the clone's own .venv.
    "pypi": feeds.osv_zip(feeds.debian("CVE-2020-1", "absent", "2", release="PyPI")),
}
BROWSE = """import sys, urllib.request as u
print(u.build_opener(u.HTTPCookieProcessor()).open(sys.argv[1]).read().decode())"""
AS_USER = "systemd-run --quiet --uid=ops --working-directory=/home/ops/clone"


@pytest.fixture
def machine(tmp_path):
    binds = {
        "/mnt/clone": copy_project(tmp_path),
        "/mnt/wheels": receiver_wheels(),
        "/mnt/debian": debian_packages("make", root=debian_root()),
    }
    with WithUpdates(binds) as machine:
        machine.write("/etc/apt/sources.list.d/tools.list", "deb [trusted=yes] copy:/mnt/debian ./\n")
        machine.write("/etc/pip.conf", "[global]\nno-index = yes\nfind-links = /mnt/wheels\n")
        machine.write("/etc/sudoers.d/ops", "ops ALL=(root) NOPASSWD: /usr/bin/apt-get\n", "440")
        machine.sh("apt-get update; useradd -m -s /bin/bash ops; cp -r /mnt/clone ~ops/; chown -R ops: ~ops")
        yield machine


def test_from_a_clone_to_the_dashboard_and_back(machine):
    with feeds.Mirror(**FEEDS) as mirror:
        machine.lend(mirror.server_port)
        variables = " ".join(f"{name}={url}" for name, url in mirror.variables.items())

        def run(command):
            return machine.sh(f"cd ~ops/clone; runuser -u ops -- env {variables} bash -e", command)

        def terminal():
            shown = machine.run("cat /tmp/terminal").stdout
            assert machine.show("trial", "ActiveState") == "active", shown
            return "Ctrl-C" in shown and shown

        with Page("try-it.md", run) as page:
            page.follow("apt-get install")
            machine.sh(f"{AS_USER} --unit=trial script -qfec '{page.block('make run')}' /tmp/terminal")
            shown = wait_for(terminal, "the link", 600)
            assert re.search(r"web-01: 3 updates, 1 security\.", shown), shown
            example = page.block("Status: security")
            for words in "To update:", "Sent report 1 to", "Status: security", "which works once:":
                assert words in shown and words in example
            link = re.search(r"http://\S+/login\?code=[\w-]+", shown)[0]
            assert ">web-01</a>" in machine.sh(f"python3 - {link}", BROWSE)

            reason = page.follow("feeds update").splitlines()[-1].removeprefix("lab-fix").strip()
            assert FLAW in reason and reason in page.block(FLAW)
            fixes = page.follow("--security")
            assert "lab-fix" in fixes and "lab-plain" not in fixes
            assert re.search(r"^apt +yes", page.follow("agent checkers"), re.M)

            machine.sh("systemctl stop trial")
            page.follow("rm -rf")
            left = machine.sh("cd ~ops; diff -rq clone /mnt/clone -x __pycache__; ls -d .*/{,*/}update-agent")
            assert left.split() == [".cache/update-agent", ".local/state/update-agent"]
