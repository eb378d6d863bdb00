import json
import logging
from datetime import timedelta

import pytest
import requests

from server_stub import notify
from server_stub.alerts.digest import Digest
from server_stub.alerts.job import Alerting
from server_stub.fleet.machines import delete_machine
from tests.lab.fleet import bearer, checker, report, update
from tests.lab.mail import MailServer
from tests.lab.receiver import ReceiverProcess, run_receiver
from tests.lab.tools import free_port, wait_for
from tests.lab.web import Reply, WebServer

OPENSSL = update("openssl", type="security")
FIX = checker(OPENSSL, update_hint="sudo apt upgrade")
BLIND = checker(error="No lists. Run apt update.")


def hook_url(port):
    return f"json://127.0.0.1:{port}/s3cret"


def messages(hook):
    return ["{title}\n{message}".format(**json.loads(request.body)) for request in hook.requests]


@pytest.fixture
def hook():
    with WebServer(lambda _: Reply()) as server:
        yield server


@pytest.fixture
def told(fleet, hook):
    """Lets a window pass on a newly started receiver, and gives the messages that it sent."""

    def run(digest=None):
        hook.requests.clear()
        alerting = Alerting([hook_url(hook.server_port)], timedelta(seconds=60), digest, "https://u.example")
        for _ in range(2):
            alerting.tick(fleet.app.state.receiver)
            fleet.wait(seconds=60)
        return messages(hook)

    return run


def test_a_security_update_is_told_once_and_so_is_its_end(fleet, told):
    machine = fleet.send(checker(update()))["machine_id"]
    assert told() == []
    fleet.send(FIX)
    [alert] = told()
    assert alert.splitlines()[:5] == [
        *["New security updates on web-01"] * 2,
        "apt: openssl 1.1",
        "To update: sudo apt upgrade",
        f"https://u.example/machines/{machine}",
    ]
    fleet.send(checker(OPENSSL, update()))
    assert told() == []
    fleet.send(checker(OPENSSL, update("sudo", priority="critical")))
    [alert] = told()
    assert "apt: sudo 1.1\n" in alert
    fleet.send()
    [alert] = told()
    assert "Recovered: web-01\nIt reports no security updates now.\nNothing is left to do." in alert
    fleet.send(FIX)
    assert len(told()) == 1


def test_silence_is_found_by_the_clock(fleet, told):
    fleet.send(checker(update()))
    assert told() == []
    fleet.wait(hours=25)
    [alert] = told()
    assert "No report from web-01" in alert
    assert told() == []
    fleet.send(checker(update()))
    [alert] = told()
    assert "It reports again.\nIts status is updates, with 1 update to install." in alert


def test_only_a_clean_check_is_a_recovery(fleet, told):
    fleet.send(FIX)
    told()
    fleet.send(BLIND)
    [alert] = told()
    assert "A check fails on web-01\napt: No lists. Run apt update." in alert
    assert "Recovered" not in alert
    fleet.send(checker(error="Another cause."))
    assert told() == []
    fleet.send(FIX)
    [alert] = told()
    assert "Its checks work again.\nIts status is security" in alert
    assert "New security" not in alert


def test_a_failing_machine_that_goes_silent_twice_is_told_twice(fleet, told):
    for _ in range(2):
        fleet.send(BLIND)
        assert "Recovered" not in "".join(told())
        fleet.wait(hours=25)
        assert "No report from" in "".join(told())


def test_security_without_a_list_is_told(fleet, told):
    fleet.send(has_security=True)
    assert "names none" in "".join(told())


def test_500_machines_with_one_fix_make_one_alert(fleet, told):
    for number in range(500):
        fleet.send(FIX, hostname=f"web-{number:03}")
    [alert] = told()
    assert alert.startswith("New security updates on 500 machines\nNew security updates on web-000, web-001")
    assert "and 490 more" in alert
    assert alert.count("openssl") == 1


def test_failing_machines_share_a_link_that_lists_them(fleet, told):
    for hostname in "ab":
        fleet.send(BLIND, hostname=hostname)
    assert "\nhttps://u.example/?status=check_failed\n" in "".join(told())


def test_a_long_message_fits_a_chat_service_with_its_title_and_in_whole_lines(hook):
    command = "To update: sudo apt update && sudo apt upgrade"
    mattermost = f"mmost://127.0.0.1:{hook.server_port}/token"
    assert notify.send(mattermost, "New security updates on 200 machines", "\n".join([command] * 200))
    text = json.loads(hook.requests[0].body)["text"]
    assert 3900 < len(text) <= 4000
    assert text.splitlines()[-2:] == [command, "…"]


def test_a_backlog_that_outlasts_the_window_tells_only_what_holds_at_its_end(fleet, hook):
    alerting = Alerting([hook_url(hook.server_port)], timedelta(seconds=60), None, "")
    for step in [FIX, BLIND] * 20 + [checker(update("sudo", type="security"))]:
        fleet.send(step)
        fleet.wait(seconds=2)
        alerting.tick(fleet.app.state.receiver)
    assert hook.requests == []
    fleet.wait(seconds=5)
    alerting.tick(fleet.app.state.receiver)
    [alert] = messages(hook)
    assert "sudo" in alert
    assert not any(word in alert for word in ("openssl", "fails", "Recovered"))


def test_a_deleted_machine_is_not_told_of(fleet, told):
    fleet.change(delete_machine, fleet.send(FIX)["machine_id"])
    assert told() == []


def test_a_service_that_refuses_some_alerts_gets_the_next(fleet, hook, told, caplog):
    hook.respond = lambda request: Reply(400 if b"openssl" in request.body else 200)
    for hostname in "web-01", "web-02":
        fleet.send(FIX, hostname=hostname)
        told()
    fleet.send(BLIND)
    assert sum("A check fails" in message for message in told()) == 1
    fleet.wait(days=7)
    with caplog.at_level(logging.INFO):
        told()
    assert "Gave up on 2 alerts" in caplog.text
    assert "s3cret" not in caplog.text
    assert told() == []


def test_the_digest_goes_out_once_for_each_due_time(fleet, told):
    assert told(Digest.DAILY) == []
    fleet.wait(hours=12)
    fleet.send(FIX)
    fleet.send(hostname="clean")
    fleet.send(BLIND, hostname="blind")
    told()
    assert told(Digest.DAILY) == []
    fleet.wait(hours=9)
    [digest] = told(Digest.DAILY)
    assert digest.startswith("Digest of 3 machines: 1 security, 1 check failed, 1 ok\n")
    assert "- openssl (apt) on 1 machine, for up to 9 hours" in digest
    assert "- web-01: 1 update, 1 security\n- blind: 0 updates, check failed\n" in digest
    sent = []
    for _ in range(14):
        fleet.wait(days=1)
        sent += [fleet.now.weekday() for message in told(Digest.WEEKLY) if message.startswith("Digest")]
    assert sent == [0, 0]


def test_hostile_text_stays_text(fleet):
    text = "<script>x</script>\r\nBcc: a@b\x1b[2J @everyone <!here> [x](y)"
    with MailServer() as mail, WebServer(lambda _: Reply()) as hook:
        fields = {"name": text, "error": text * 500, "update_hint": text * 500}
        fleet.send(checker(update(text, text, text, type="security"), **fields), hostname=text)
        alerting = Alerting(
            [mail.url() + "&format=html", hook_url(hook.server_port)], timedelta(0), Digest.DAILY, ""
        )
        for _ in range(2):
            alerting.tick(fleet.app.state.receiver)
        letters = mail.wait(2)
    for letter in letters:
        assert "Bcc" not in letter
        assert "&lt;script&gt;" in letter.get_body(["html"]).get_content()
        assert "<script>" not in letter.get_body(["html"]).get_content()
    for message in messages(hook):
        assert len(message) < 3000
        assert not any(active in message for active in ("\x1b", "\r", "\nBcc", "@everyone", "<!here", "]("))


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
    expected = ["New security updates on web-01", "Recovered: web-01"]
    assert [letter["Subject"] for letter in mail.messages] == expected
    assert [message.splitlines()[0] for message in messages(hook)] == expected
    assert "https://u.example/machines/1\n" in messages(hook)[0]


def test_notify_test_tries_each_url(hook, tmp_path, monkeypatch):
    def attempt(urls):
        monkeypatch.setenv("UPDATE_RECEIVER_NOTIFY", urls)
        done = run_receiver(tmp_path / "none.db", "notify-test")
        assert "s3cret" not in done.stdout + done.stderr
        return done.returncode, done.stdout + done.stderr

    assert attempt(hook_url(hook.server_port)) == (0, "json://… (1): sent\n")
    code, said = attempt(f"{hook_url(free_port())} {hook_url(hook.server_port)}")
    assert (code, len(hook.requests)) == (1, 2)
    assert "(1): FAILED" in said
    assert "nope://… (1) must be one Apprise URL" in attempt("nope://s3cret")[1]
    assert "is empty" in attempt("")[1]
