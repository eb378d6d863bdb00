import io
import json
import signal
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest
import requests

from server_stub.clock import system_clock
from server_stub.exports import delivery, schedule
from server_stub.exports.cron import next_due
from server_stub.exports.schedule import run_due
from server_stub.notify import child
from server_stub.store import tables
from tests.lab.exports import EXPORTS, Exports, definition
from tests.lab.fleet import Fleet, bearer, checker, report, update
from tests.lab.mail import MailServer
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import wait_for

pytestmark = pytest.mark.system

DAILY = "0 6 * * *"


@pytest.fixture
def mail():
    with MailServer() as server:
        yield server


@pytest.fixture
def exports(database):
    """Of a receiver that is not started, so that only `tick` runs the schedule."""
    fleet = Fleet(database)
    fleet.reader = fleet.token("reader", "read")
    return Exports(fleet)


def tick(exports, **wait):
    exports.fleet.wait(**wait)
    run_due(exports.fleet.app.state.receiver)
    return [(one["status"], one["delivery"]) for one in exports.history()]


def attachment(message):
    [part] = message.iter_attachments()
    return part.get_filename(), part.get_payload(decode=True)


@pytest.mark.parametrize(
    ("spelled", "after", "expected"),
    [
        ("0 6 * * *", "03-01T06:00", "03-02T06:00"),
        ("0 6 * * mon America/New_York", "03-02T11:00", "03-09T10:00"),
        ("30 2 * * * Europe/Berlin", "03-28T01:30", "03-29T01:00"),  # the clocks skip 02:30
        ("30 2 * * * Europe/Berlin", "10-25T00:30", "10-26T01:30"),  # and here they repeat it
        ("30 2 * * * Europe/Berlin", "10-25T01:10", "10-26T01:30"),
    ],
)
def test_due_times_follow_the_zone(spelled, after, expected):
    after, expected = (datetime.fromisoformat(f"2026-{time}+00:00") for time in (after, expected))
    assert next_due(spelled, after) == expected


def test_each_due_time_runs_once_and_an_outage_gives_one_late_run(exports):
    exports.create(schedule=DAILY)
    assert tick(exports, hours=17, minutes=59) == []
    assert tick(exports, minutes=1) == tick(exports, hours=23) == [("done", None)]
    exports.fleet.wait(days=3)
    exports.change(name="Renamed while due")
    assert len(tick(exports)) == len(tick(exports)) == 2
    assert [one["due_at"] for one in exports.history()] == ["2026-03-03T06:00:00Z", "2026-03-02T06:00:00Z"]
    assert exports.fleet.get(f"{EXPORTS}/1")["next_run_at"] == "2026-03-06T06:00:00Z"


def test_several_receivers_make_and_send_one_file(exports, mail):
    exports.create(schedule=DAILY, notify=[mail.url()])
    exports.generate()  # goes to nobody
    exports.fleet.wait(days=1)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: tick(exports), range(8)))
    assert tick(exports) == [("done", "sent"), ("done", None)]
    assert [attachment(one) for one in mail.messages] == [
        ("Weekly-audit-20260302T1200Z.csv", exports.output().content)
    ]


def test_a_run_that_is_cut_off_is_made_again(exports, mail, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    exports.create(schedule=DAILY, notify=[mail.url()])
    exports.fleet.wait(days=1)
    for step, left in ("next_due", []), ("deliver", ["pending"]):
        with monkeypatch.context() as dying, pytest.raises(KeyboardInterrupt):
            dying.setattr(schedule, step, die)
            tick(exports)
        assert [one["delivery"] for one in exports.history()] == left
    assert (tick(exports), len(mail.messages)) == ([("done", "sent")], 1)


def test_a_failed_delivery_shows_and_is_retried_only_where_it_failed(exports, mail, caplog):
    with MailServer() as down:
        down.stop()
        exports.create(schedule=DAILY, notify=[down.url("hunter2@example.com"), mail.url()])
        assert tick(exports, days=1) == tick(exports, minutes=1) == [("failed", "pending")]
        assert exports.history()[0]["error"].startswith("Not sent to mailto://… (1):")
        assert exports.output().status_code == 200
        down.start()
        assert tick(exports, seconds=59) == [("failed", "pending")]
        assert tick(exports, seconds=1) == tick(exports, hours=2) == [("done", "sent")]
        assert (len(down.messages), len(mail.messages)) == (1, 1)
    assert "Not sent to" in caplog.text and "hunter2" not in caplog.text


def test_delivery_is_given_up_after_a_day(exports, mail):
    mail.stop()
    exports.create(schedule="0 6 2 * *", notify=[mail.url()])
    assert tick(exports, days=1) == tick(exports, hours=23) == [("failed", "pending")]
    assert tick(exports, hours=1) == [("failed", "failed")]
    mail.start()
    assert (tick(exports, days=1), mail.messages) == ([("failed", "failed")], [])


def test_recipients_hear_that_no_file_could_be_made(exports, mail, monkeypatch, tmp_path):
    exports.create(schedule=DAILY, notify=[mail.url()])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    assert tick(exports, days=1) == [("failed", "sent")]
    [message] = mail.messages
    assert message["Subject"] == "Export failed: Weekly audit"
    assert "temporary file" in message.get_body(["plain"]).get_content()


def test_a_file_made_on_request_is_sent_only_when_asked(exports, mail):
    exports.create(notify=[mail.url()])
    exports.generate()
    assert exports.call("POST", "/1/generate?send=true").json()["delivery"] == "pending"
    assert tick(exports) == [("done", "sent"), ("done", None)] and len(mail.messages) == 1


def test_a_large_file_is_zipped_and_a_larger_one_left_to_download(exports, mail, monkeypatch):
    exports.create(schedule=DAILY, notify=[mail.url()], query="status_trend", parameters={"days": 100})
    monkeypatch.setattr(delivery, "LARGEST_ATTACHMENT", 1500)
    tick(exports, days=1)
    name, content = attachment(mail.messages[0])
    assert zipfile.ZipFile(io.BytesIO(content)).read(name.removesuffix(".zip")) == exports.output().content
    assert "History is kept for 90d" in mail.messages[0].get_body(["plain"]).get_content()
    monkeypatch.setattr(delivery, "LARGEST_ATTACHMENT", 100)
    assert tick(exports, days=1)[0] == ("failed", "sent")
    assert "too large to send" in exports.history()[0]["error"]
    assert "/exports/1/2" in mail.messages[1].get_body(["plain"]).get_content()


def test_a_scheduled_csv_arrives_once_although_the_receiver_restarted(tmp_path, db, database, mail):
    def post(path, body):
        with requests.Session() as session:
            session.trust_env = False
            session.post(receiver.url + path, json=body, headers=bearer(admin)).raise_for_status()

    def comes_due_while_stopped(number, how):
        receiver.stop(how)
        due = tables.exports.update().where(tables.exports.c.id == number)
        with database.write() as connection:
            connection.execute(due.values(next_run_at=system_clock() - timedelta(minutes=1)))
        receiver.start()
        history = f"{EXPORTS}/{number}/history"
        wait_for(lambda: [one["delivery"] for one in receiver.get(history)["items"]] == ["sent"], "delivery")

    with ReceiverProcess(tmp_path, db=db) as receiver:
        admin = receiver.token("admin", "admin")
        post("/api/v1/report", report(checker(update("libssl3"))))
        for name in "First", "Second":
            post(EXPORTS, definition(name=name, schedule="0 0 29 2 *", notify=[mail.url()]))
        comes_due_while_stopped(1, signal.SIGTERM)
        comes_due_while_stopped(2, signal.SIGKILL)  # its mail shows that the schedule ran again
    assert [message["Subject"] for message in mail.messages] == ["Export: First", "Export: Second"]
    assert b'"web-01","apt","libssl3"' in attachment(mail.messages[0])[1]


def test_nothing_is_sent_once_the_receiver_is_gone(mail):
    task = json.dumps(["send", mail.url(), "Late", "Nobody would record this.", None])
    command = [sys.executable, "-m", child.__name__]
    ended = subprocess.run(command, input=f"{task}\n", text=True, capture_output=True)
    assert (ended.returncode, ended.stdout, mail.messages) == (0, "", [])


def test_each_address_gets_the_file_once_although_one_is_refused(exports, mail):
    mail.unknown.add("gone@example.com")
    exports.create(schedule=DAILY, notify=[mail.url("ops@example.com,gone@example.com")])
    assert tick(exports, days=1) == tick(exports, minutes=1) == [("failed", "pending")]
    assert exports.history()[0]["error"].endswith("refused a recipient (550); check the addresses.")
    exports.change(notify=[mail.url("ops@example.com,boss@example.com")])
    assert tick(exports, minutes=1) == [("done", "sent")]
    assert mail.recipients == ["ops@example.com", "boss@example.com"]


def test_a_file_without_an_answer_goes_out_three_times_at_most(exports, mail):
    mail.hangs_up_on.add("ops@example.com")
    exports.create(schedule=DAILY, notify=[mail.url()])
    exports.fleet.wait(hours=18)
    assert [tick(exports, hours=1) for _ in range(6)][-1] == [("failed", "failed")]
    assert len(mail.recipients) == 3 and "may have arrived" in exports.history()[0]["error"]


@pytest.mark.parametrize("days", [365, -365, 3])
def test_the_schedule_resumes_after_a_wrong_clock(exports, days):
    exports.create(schedule=DAILY)
    tick(exports, days=days)
    made = len(tick(exports, days=-days))
    assert [len(tick(exports, days=1)) - made for _ in range(4)] == [1, 2, 3, 4]


def test_a_clock_that_is_set_back_repeats_no_run(exports):
    exports.create(schedule=DAILY)
    assert tick(exports, hours=19) == tick(exports, hours=-2) == tick(exports, hours=2) == [("done", None)]


def test_a_wrong_clock_neither_ends_nor_stalls_a_delivery(exports, mail):
    mail.stop()
    exports.create(schedule=DAILY, notify=[mail.url()])
    tick(exports, days=1)
    assert tick(exports, days=365) == [("failed", "pending")] * 2
    mail.start()
    assert tick(exports, days=-365) == [("done", "sent")] * 2
