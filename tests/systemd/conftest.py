from pathlib import Path

import pytest

from tests.lab.debian_root import made_once
from tests.lab.systemd_server import DEB
from tests.lab.systemd_software import build_packages
from tests.lab.tools import need_root


def pytest_collection_modifyitems(items):
    """On a new machine, whichever test comes first also waits for the container's root to be built."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.timeout(1500))


@pytest.fixture(scope="session")
def deb(system_test, tmp_path_factory, worker_id):
    """Built once for all workers, whose temporary folders lie side by side."""
    need_root()
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    return next(made_once(shared / "deb", lambda draft: build_packages(draft, "amd64")).glob("*.deb"))


@pytest.fixture
def server(machine):
    """The module's `machine` with the agent's package, which is not yet set up."""
    machine.sh(f"hostname web-01; apt-get install -y {DEB}")
    yield machine
    machine.sh(
        "update-agent setup --remove || true; dpkg --purge update-agent; "
        "rm -rf /etc/update-agent /etc/credstore /etc/systemd/system/update-agent*; systemctl daemon-reload"
    )
