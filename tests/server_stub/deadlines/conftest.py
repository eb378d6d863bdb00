import pytest

from tests.lab.deadlines import EXPLOITED, LESSER, SSL
from tests.lab.feeds import debian, kev
from tests.lab.flaws import load


@pytest.fixture
def fleet(fleet, monkeypatch):
    """With feeds that do not grow old."""
    monkeypatch.setattr("server_stub.feeds.state.fault_of", lambda *_: None)
    records = [
        debian(EXPLOITED, "nghttp2", "2-1"),
        debian(LESSER, "nghttp2", "2-1"),
        debian(SSL, "openssl", "2-1"),
    ]
    load(fleet, debian=records, kev=kev(EXPLOITED))
    return fleet
