import pytest

from tests.lab.systemd_software import build_deb
from tests.lab.tools import need_root


@pytest.fixture(scope="session")
def deb(tmp_path_factory):
    need_root()
    return build_deb(tmp_path_factory.mktemp("deb"))
