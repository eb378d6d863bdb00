"""Alerts on their way to real mail and web servers."""

import json
import logging

import pytest
import requests

from server_stub.alerts.digest import Digest
from server_stub.store import tables
from tests.lab.alerts import Alerts, hook_url, messages
from tests.lab.fleet import bearer, checker, report, update
from tests.lab.mail import MailServer
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import free_port, wait_for
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.system

FIX = checker(update("openssl", type="security"), update_hint="sudo apt upgrade")
OPS, GONE, BOSS = "ops@example.com", "gone@example.com", "boss@example.com"


@pytest.fixture
def hook():
    with WebServer(lambda _: Reply()) as server:
        yield server


@pytest.fixture
def mail():
    with MailServer() as server:
        yield server


@pytest.mark.parametrize("to", [f"{GONE},{OPS},{BOSS}", f"{OPS}&cc={GONE}&bcc={BOSS}"])
def test_each_address_gets_it_once_although_one_is_refused(fleet, mail, to):
    mail.unknown.add(GONE)
    alerts = Alerts(fleet, mail.url(to))
    fleet.send(FIX)
    alerts.window()
    alerts.restart()
    assert sorted(mail.recipients) == [BOSS, OPS]
    mail.unknown.clear()
    alerts.tick(hours=1)
    assert sorted(mail.recipients) == [BOSS, GONE, OPS]
    assert fleet.rows(tables.alerts) == []


def test_a_mistyped_address_delays_nothing_and_is_served_once_corrected(fleet, mail):
    mail.unknown.add(GONE)
    alerts = Alerts(fleet, mail.url(f"{OPS},{GONE}"))
    for count, name in enumerate("ab", 1):
        fleet.send(checker(update(name, type="security")), hostname=name)
        alerts.window()
        assert mail.recipients == [OPS] * count
    alerts.restart(mail.url(f"{OPS},{BOSS}"))
    assert mail.recipients == [OPS, OPS, BOSS, BOSS]


def test_each_channel_gets_it_once(fleet, hook):
    hook.respond = lambda request: Reply(404 if b"gone" in request.body else 200)
    alerts = Alerts(fleet, f"mmost://127.0.0.1:{hook.server_port}/token?channels=ops,gone")
    fleet.send(FIX)
    alerts.window()
    alerts.tick(hours=1)
    assert [sum(name in request.body for request in hook.requests) for name in (b"ops", b"gone")] == [1, 2]


def test_a_message_without_an_answer_goes_out_three_times_at_most(fleet, hook, mail, caplog):
    hook.respond = lambda _: None
    mail.hangs_up_on.add(BOSS)
    alerts = Alerts(fleet, hook_url(hook.server_port), mail.url(f"{BOSS},{OPS}"))
    fleet.send(FIX)
    alerts.window()
    alerts.listen(12, step=2)
    assert (len(hook.requests), mail.recipients.count(BOSS), mail.recipients.count(OPS)) == (3, 3, 1)
    assert "may have arrived" in caplog.text and fleet.rows(tables.alerts) == []


def test_a_changed_password_or_token_repeats_nothing(fleet, hook):
    port, dead = hook.server_port, free_port()
    alerts = Alerts(
        fleet, hook_url(port, "me:old@"), hook_url(dead, "me:old@"), f"mmost://127.0.0.1:{port}/old"
    )
    fleet.send(FIX)
    alerts.window()
    with WebServer(lambda _: Reply(), port=dead) as revived:
        alerts.restart(f"mmost://127.0.0.1:{port}/new", hook_url(dead, "me:new@"), hook_url(port, "me:new@"))
    assert (len(hook.requests), len(revived.requests)) == (2, 1)


def test_a_refused_alert_holds_up_no_other_and_expires_by_no_wrong_clock(fleet, hook, caplog):
    hook.respond = lambda request: Reply(200 if b"last" in request.body else 400)
    alerts = Alerts(fleet, hook_url(hook.server_port))
    for name in "a", "b", "last":
        fleet.send(checker(update(name, type="security")), hostname=name)
        alerts.window()
    alerts.tick(days=365)
    assert [row.title[-1] for row in fleet.rows(tables.alerts)] == ["a", "b"]
    fleet.change(lambda connection: connection.execute(tables.alerts.update().values(queued_at=-7 * 86_400)))
    with caplog.at_level(logging.INFO):
        alerts.tick(days=-365)
    assert "HTTP 400" in caplog.text and "Gave up on 2 alerts" in caplog.text and "s3cret" not in caplog.text


def test_hostile_text_stays_text(fleet, mail, hook):
    text = "<script>x</script>\r\nBcc: a@b\x1b[2J @everyone <!here> [x](y)"
    fields = {"name": text, "error": text * 500, "update_hint": text * 500}
    fleet.send(checker(update(text, text, text, type="security"), **fields), hostname=text)
    Alerts(fleet, mail.url() + "&format=html", hook_url(hook.server_port), digest=Digest.DAILY).window()
    for letter in mail.wait(2):
        assert "Bcc" not in letter
        assert "&lt;script&gt;" in letter.get_body(["html"]).get_content()
        assert "<script>" not in letter.get_body(["html"]).get_content()
    assert len(hook.requests) == 2
    for message in messages(hook):
        assert len(message) < 3000
        assert not any(active in message for active in ("\x1b", "\r", "\nBcc", "@everyone", "<!here", "]("))


def test_mattermost_gets_a_command_whole_or_not_and_the_rest_as_text(fleet, hook, mail):
    hints = {"npm": "npm install -g @here/cli@2", "apt": "# Left out x_y: *held*.\napt update && apt upgrade"}
    fleet.send(
        *(checker(update(type="security"), name=name, update_hint=hint) for name, hint in hints.items()),
        checker(name="docker", error="@oncall **now**"),
    )
    Alerts(fleet, f"mmost://127.0.0.1:{hook.server_port}/token", mail.url()).window()
    text = json.loads(hook.requests[0].body)["text"]
    assert f"\n```\n{hints['apt']}\n```\n" in text and "npm install" not in text
    assert "docker: @\u200boncall \\*\\*now\\*\\*\n" in text
    letter = mail.messages[0].get_body(["plain"]).get_content().replace("\r", "")
    assert all(f":\n{hint}\nhttps://" in letter for hint in hints.values()) and "@oncall **now**" in letter


def test_real_servers_that_were_down_get_an_alert_once_across_restarts_and_receivers(tmp_path, db):
    mail, port = MailServer(), free_port()
    options = {"db": db, "UPDATE_RECEIVER_NOTIFY": f"{mail.url()} {hook_url(port)}"}
    flags = ["--alert-window", "1s", "--public-url", "https://u.example/"]
    with ReceiverProcess(tmp_path / "one", *flags, **options) as one:
        token = bearer(one.token())
        requests.post(f"{one.url}/api/v1/report", json=report(FIX), headers=token).raise_for_status()
        wait_for(lambda: one.log.read_text().count("Cannot send an alert") == 2, "both to fail")
        assert "s3cret" not in one.log.read_text()
        with mail:
            mail.wait()
            one.restart()
            with (
                ReceiverProcess(tmp_path / "two", *flags, **options),
                WebServer(lambda _: Reply(), port=port) as hook,
            ):
                wait_for(lambda: hook.requests, "the webhook")
                requests.post(f"{one.url}/api/v1/report", json=report(), headers=token).raise_for_status()
                wait_for(lambda: len(hook.requests) > 1 and len(mail.messages) > 1, "the recovery")
    expected = ["New security updates on web-01", "Resolved: openssl 1.1"]
    assert [letter["Subject"] for letter in mail.messages] == expected
    assert [message.splitlines()[0] for message in messages(hook)] == expected
    assert "https://u.example/machines/1\n" in messages(hook)[0]
