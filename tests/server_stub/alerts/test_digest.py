import pytest

from server_stub.alerts.digest import Digest
from tests.lab.alerts import Inbox
from tests.lab.fleet import checker, update

OPENSSL = update("openssl", type="security")


def digests(inbox):
    return [message for message in inbox.read() if message.startswith("Digest")]


def test_it_goes_out_once_for_each_due_time(fleet, monkeypatch):
    inbox = Inbox(fleet, monkeypatch, digest=Digest.DAILY)
    fleet.wait(hours=12)
    fleet.send(checker(OPENSSL))
    fleet.send(checker(ignored=[OPENSSL]), hostname="ignoring")
    fleet.send(checker(error="No lists."), hostname="blind")
    inbox.restart()
    assert digests(inbox) == []
    fleet.wait(hours=9)
    [digest] = digests(inbox)
    assert digest.startswith("Digest of 3 machines: 1 security, 1 check failed, 1 ok\n")
    assert "- openssl (apt) on 1 machine, for up to 9 hours" in digest
    assert "- web-01: 1 update, 1 security\n- blind: 0 updates, check failed\n" in digest
    inbox.digest, sent = Digest.WEEKLY, []
    for _ in range(14):
        fleet.wait(days=1)
        inbox.restart()
        sent += [fleet.now.weekday() for _ in digests(inbox)]
    assert sent == [0, 0]


@pytest.mark.parametrize("days", [365, -365])
def test_it_resumes_after_a_wrong_clock(fleet, monkeypatch, days):
    fleet.send()
    inbox = Inbox(fleet, monkeypatch, digest=Digest.DAILY)
    for step in days, -days:
        fleet.wait(days=step)
        inbox.restart()
    inbox.read()
    inbox.listen(72, fleet.send)
    assert len(digests(inbox)) == 3
