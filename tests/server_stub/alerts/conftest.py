import pytest

from tests.lab.alerts import Inbox


@pytest.fixture
def inbox(fleet, monkeypatch):
    return Inbox(fleet, monkeypatch)
