from pathlib import Path

import pytest

from tests.lab.systemd_server import DEB


def pytest_collection_modifyitems(items):
    """On a new machine, whichever test comes first also waits for the container's root to be built."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.timeout(1500))


@pytest.fixture(scope="session")
def deb(packages):
    return packages["amd64"]


@pytest.fixture
def server(machine):
    """The module's `machine` with the agent's package, which is not yet set up."""
    machine.sh(f"hostname web-01; test -e /usr/bin/update-agent || apt-get install -y {DEB}")
    yield machine
    machine.sh(
        "update-agent setup --remove || true; rm -rf /{etc,var/lib,var/cache}/update-agent "
        "/etc/credstore /etc/systemd/system/update-agent*; systemctl daemon-reload"
    )
