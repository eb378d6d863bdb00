"""Who gets a message, and who is left out because a ledger says that they have it."""

import json
import subprocess

import pytest

from server_stub import notify
from server_stub.notify.ledger import Ledger
from tests.lab.mail import MailServer
from tests.lab.web import Reply, WebServer

OPS, GONE, BOSS = "ops@example.com", "gone@example.com", "boss@example.com"

# Each `sent_to` below is what a816eae stored after it had sent to such a URL.
TO_ALL_BUT_GONE = {
    "mailto b904011152d7b6b3 1": {
        "": 0,
        "a65c8ce8aa9e5a86": -1,
        "97567003019d7239": -1,
        "85ab3bbfe5952a3d": -1,
    }
}
TO_BOSS_TWICE_UNANSWERED = {"mailto c17e108210cc5cad 1": {"": 0, "97567003019d7239": 2}}
TO_THE_CHANNEL_OPS = {"mmost 2e25ec77a0c5aa26 1": {"": 0, "951ff43ee8e5248a": -1}}
TO_ONE_OF_TWO_HOOKS = {"json a25c6522e7f6e046 1": {"": -1}, "json 4d1756a0c7644e07 1": {"": 2}}


@pytest.fixture
def mail():
    with MailServer() as server:
        yield server


def resume(url, sent_to):
    ledger = Ledger([url], json.loads(json.dumps(sent_to)), lambda _: None)
    ledger.send(url, "title", "body")
    return ledger


def test_a_released_ledger_knows_its_urls():
    urls = ["json://127.0.0.1:43177/b", "json://me:old@127.0.0.1:40875/a"]
    ledger = Ledger(urls, TO_ONE_OF_TWO_HOOKS, print)
    assert (ledger.waiting(), ledger.doubts(urls[0])) == (urls[:1], 2)


@pytest.mark.system
def test_an_upgrade_repeats_no_mail(mail):
    url = mail.url(f"Ops@example.com&cc={GONE},Zoë <zoe@example.com>&bcc={BOSS}")
    assert resume(url, TO_ALL_BUT_GONE).waiting() == []
    assert mail.recipients == [GONE]


@pytest.mark.system
def test_an_upgrade_keeps_the_count_of_unanswered_mails(mail):
    mail.hangs_up_on.add(BOSS)
    assert resume(mail.url(BOSS), TO_BOSS_TWICE_UNANSWERED).unconfirmed() == [mail.url(BOSS)]


@pytest.mark.system
def test_an_upgrade_repeats_nothing_in_a_channel():
    with WebServer(lambda _: Reply()) as hook:
        resume(f"mmost://127.0.0.1:{hook.server_port}/token?channels=ops,gone", TO_THE_CHANNEL_OPS)
    assert [json.loads(request.body)["channel"] for request in hook.requests] == ["gone"]


@pytest.mark.system
def test_each_address_gets_one_mail_which_shows_cc_and_hides_bcc(mail):
    assert notify.send(mail.url(f"{OPS},a@example.com&cc={GONE}&bcc={BOSS},OPS@example.com"), "title", "body")
    assert sorted(mail.recipients) == ["a@example.com", BOSS, GONE, OPS]
    assert [letter["Cc"] for letter in mail.messages] == [GONE] * 4
    assert [letter["To"] for letter in mail.messages if BOSS in str(letter)] == [BOSS]


@pytest.mark.system
def test_a_retry_of_apprise_repeats_no_mail(mail):
    mail.unknown.add(GONE)
    assert not notify.send(mail.url(f"{OPS}&cc={GONE}&retry=1&wait=0"), "title", "body")
    assert mail.recipients == [OPS]


@pytest.mark.system
def test_a_mail_server_that_hangs_up_before_the_mail_uses_up_no_try():
    class HangsUp(MailServer):
        async def handle_RCPT(self, server, *_):
            server.transport.abort()
            return "250 OK"

    with HangsUp() as mail:
        outcome = notify.send(mail.url(), "title", "body")
    assert "hung up" in outcome.cause and not outcome.in_doubt


@pytest.mark.system
@pytest.mark.parametrize(("status", "cause"), [(403, "HTTP 403 Forbidden"), (504, "may have arrived")])
def test_the_http_status_counts_and_not_a_code_of_the_service(status, cause):
    with WebServer(lambda _: Reply(status, {"code": status * 100 + 1, "error": "no"})) as ntfy:
        outcome = notify.send(f"ntfy://127.0.0.1:{ntfy.server_port}/topic?mode=private", "title", "body")
    assert cause in outcome.cause and bool(outcome.in_doubt) == (status == 504)


@pytest.mark.system
def test_a_sender_that_is_killed_has_told_who_took_it(monkeypatch):
    senders, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: senders.append(start(*a, **k)) or senders[-1])
    with WebServer(lambda _: senders[0].kill() if len(hook.requests) == 2 else Reply()) as hook:
        url = f"mmost://127.0.0.1:{hook.server_port}/token?channels=a,b"
        ledger = resume(url, {})
        assert ledger.doubts(url) == 1 and ledger.send(url, "title", "body")
    assert [json.loads(request.body)["channel"] for request in hook.requests] == ["a", "b", "b"]
