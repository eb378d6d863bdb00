"""No report is lost, none is stored twice, and the newest ends up current."""

import json
import random
import signal
import socket
import ssl
import subprocess
import threading
import time
from datetime import timedelta

import pytest
import requests
import trustme

from agent.delivery import client, outbox
from agent.delivery.client import Client
from agent.delivery.sender import Sender
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import need_root, wait_for
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.system

TAKEN = Reply(201, {"status": "ok", "report_id": 1, "machine_id": 1})


def start(host, url, label="new", *flags, token="s3cret", retry_for="0s", extra="", hostname="web"):
    """A run whose report is tagged with `label`."""
    config = (
        f'hostname = "{hostname}"\ntags = ["{label}"]\n[server]\nurl = "{url}"\nretry_for = "{retry_for}"\n'
    )
    path = host.folder / f"{label}.toml"
    path.write_text(config + extra)
    return host.start("run", "--config", path, *flags, UPDATE_AGENT_TOKEN=token)


def send(*arguments, **options):
    agent = start(*arguments, **options)
    stdout, stderr = agent.communicate()
    assert "Traceback" not in stderr
    assert "s3cret" not in stdout + stderr
    return agent.returncode, stderr


def label_of(request):
    return json.loads(request.body)["tags"][0]


def stored(receiver):
    """The labels in the order of storing. The last must be the machine's current one."""
    [machine] = receiver.machines()
    history = receiver.get(f"/api/v1/machines/{machine['id']}/reports?size=1000")["items"]
    labels = [receiver.get(f"/api/v1/reports/{id}")["tags"][0] for id in sorted(row["id"] for row in history)]
    assert machine["tags"] == labels[-1:]
    return labels


@pytest.fixture(autouse=True)
def one_update(host):
    host.finds("curl")


@pytest.fixture
def receiver(tmp_path):
    with ReceiverProcess(tmp_path / "receiver") as process:
        process.secret = process.token()
        yield process


def test_a_backlog_arrives_once_each_and_in_order(host, receiver):
    receiver.stop()
    for label in "abc":
        code, log = send(host, receiver.url, label, token=receiver.secret)
        assert code == 3
    assert "Kept 3 reports" in log
    receiver.start()
    assert send(host, receiver.url, "d", token=receiver.secret)[0] == 0
    assert (stored(receiver), host.waiting()) == (list("abcd"), [])


def test_a_lost_answer_stores_nothing_twice(host, receiver):
    def pass_on_and_hang_up(request):
        answer = requests.post(receiver.url + request.path, request.body, headers=dict(request.headers))
        assert answer.status_code == 201

    with WebServer(pass_on_and_hang_up) as proxy:
        for label in "abc":
            assert send(host, proxy.url, label, token=receiver.secret)[0] == 3
    assert stored(receiver) == ["a"]
    assert send(host, receiver.url, "d", token=receiver.secret)[0] == 0
    assert stored(receiver) == list("abcd")


def test_an_agent_killed_at_random_moments_loses_and_repeats_nothing(host, receiver):
    chance = random.Random(7)
    labels = [f"r{number}" for number in range(12)]
    for label in labels:
        before = set(host.waiting())
        with start(host, receiver.url, label, token=receiver.secret) as agent:
            while agent.poll() is None and set(host.waiting()) <= before:
                time.sleep(0.0005)
            time.sleep(chance.uniform(0, 0.03))
            agent.send_signal(signal.SIGKILL)
    assert send(host, receiver.url, "last", token=receiver.secret)[0] == 0
    assert stored(receiver) == [*labels, "last"]


def test_runs_at_the_same_moment_each_store_their_report(host, receiver):
    agents = [start(host, receiver.url, label, token=receiver.secret) for label in "abcd"]
    assert [(agent.communicate(), agent.returncode)[1] for agent in agents] == [0] * 4
    assert sorted(stored(receiver)) == list("abcd")


def test_the_report_is_on_disk_and_private_before_it_is_sent(host):
    answered = threading.Event()
    with (
        WebServer(lambda _: answered.wait(60) and TAKEN) as server,
        start(host, server.url + "/prefix") as agent,
    ):
        [request] = wait_for(lambda: server.requests, "the request")
        [file] = host.waiting()
        kept, mode = json.loads(file.read_text()), file.stat().st_mode
        answered.set()
        agent.communicate()
    assert (kept["format"], kept["report"], mode & 0o777) == (1, json.loads(request.body), 0o600)
    assert (request.path, request.headers["Idempotency-Key"]) == ("/prefix/api/v1/report", kept["key"])
    assert request.headers["Authorization"] == "Bearer s3cret"


def test_what_may_pass_is_retried_under_one_key(host):
    replies = [None, Reply(408), Reply(503), Reply(429, headers={"Retry-After": "1"}), TAKEN]
    times = []
    with WebServer(lambda _: times.append(time.monotonic()) or replies.pop(0)) as server:
        assert send(host, server.url, retry_for="60s")[0] == 0
    assert len({request.headers["Idempotency-Key"] for request in server.requests}) == 1
    assert times[4] - times[3] >= 1


@pytest.mark.parametrize(("retry_for", "headers"), [("0s", {}), ("60s", {"Retry-After": "3600"})])
def test_no_retry_goes_beyond_retry_for(host, retry_for, headers):
    with WebServer(lambda _: Reply(503, headers=headers)) as server:
        assert send(host, server.url, retry_for=retry_for)[0] == 3
    assert (len(server.requests), len(host.waiting())) == (1, 1)


@pytest.mark.parametrize(
    ("reply", "remedy"),
    [
        (Reply(401, {"message": "s3cret \x1b[2J is bad"}), "token create"),
        (Reply(403), "machine release"),
        (Reply(404), "[server] url"),
        (Reply(200, "<html>Please sign in</html>"), "login page"),
        (Reply(200, TAKEN.body), "not a receiver's answer"),
        (Reply(201, {"status": "ok"}), "not a receiver's answer"),
        (Reply(307, headers={"Location": "/elsewhere"}), "follows no redirect"),
    ],
)
def test_any_other_answer_keeps_the_report_and_says_what_to_fix(host, reply, remedy):
    host.program("failing", "exit 1")
    with WebServer(lambda _: reply) as server:
        code, log = send(host, server.url, retry_for="60s")
    assert (code, len(server.requests), len(host.waiting())) == (3, 1, 1)
    assert remedy in log
    assert "\x1b" not in log


def test_a_refused_report_blocks_nothing_and_is_tried_first_on_a_few_runs(host):
    refusal = Reply(422, {"message": "Invalid.", "errors": {"tags.0": ["is bad"]}})
    with WebServer(lambda request: refusal if label_of(request) == "bad" else TAKEN) as server:
        codes = [send(host, server.url, label)[0] for label in ["bad", *"12345"]]
    assert codes == [3, 3, 3, 3, 3, 0]
    assert " ".join(map(label_of, server.requests)) == "bad bad 1 bad 2 bad 3 bad 4 5"
    [kept] = (host.outbox / "set-aside").iterdir()
    assert "tags.0: is bad" in json.loads(kept.read_text())["reason"]


def test_a_hostname_of_another_token_holds_nothing_up_after_a_rename(host, receiver):
    send(host, receiver.url, token=receiver.token("other"))
    assert send(host, receiver.url, token=receiver.secret)[0] == 3
    send(host, receiver.url, token=receiver.secret, hostname="web-2")
    assert [machine["hostname"] for machine in receiver.machines()] == ["web", "web-2"]


@pytest.mark.parametrize(
    "spoil", [lambda text: text[:40], lambda text: text.replace('"refusals": 0', '"refusals": 1e999')]
)
def test_a_damaged_or_newer_file_costs_no_other_report(host, spoil):
    with WebServer(lambda _: Reply(503)) as server:
        for label in "abc":
            send(host, server.url, label)
        damaged, newer, _ = host.waiting()
        damaged.write_text(spoil(damaged.read_text()))
        newer.write_text('{"format": 2}')
        server.respond, server.requests = lambda _: TAKEN, []
        _, log = send(host, server.url, "d")
    assert list(map(label_of, server.requests)) == ["c", "d"]
    assert "is damaged" in log
    assert host.waiting() == [newer]


def test_on_a_full_disk_the_backlog_and_the_newest_are_sent(host):
    need_root()
    state = host.folder / "state"
    state.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", state], check=True)
    try:
        with WebServer(lambda _: Reply(503)) as server:
            send(host, server.url, "old")
            with pytest.raises(OSError, match="No space"):
                (state / "filler").write_bytes(bytes(100_000))
            server.respond, server.requests = lambda _: TAKEN, []
            code, log = send(host, server.url, "new")
    finally:
        subprocess.run(["umount", state], check=True)
    assert (code, list(map(label_of, server.requests))) == (0, ["old", "new"])
    assert "Cannot keep the report" in log


def test_a_full_outbox_drops_the_oldest_and_says_so(tmp_path, monkeypatch, caplog):
    assert outbox.CAPACITY > 30 * 24
    monkeypatch.setattr(outbox, "CAPACITY", 3)
    box = outbox.Outbox(tmp_path)
    paths = [box.add({"number": number}).path for number in range(5)]
    box.trim()
    assert box.waiting() == paths[2:]
    assert caplog.text.count("dropped its oldest") == 2


@pytest.mark.parametrize("flags", [["--no-send"], ["--only", "demo"]])
def test_these_flags_send_nothing(host, flags):
    with WebServer(lambda _: TAKEN) as server:
        assert send(host, server.url, "new", *flags, token="")[0] == 0
    assert (server.requests, host.waiting()) == ([], [])


def test_tls_is_verified(host):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(host.folder / "ca.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with WebServer(lambda _: TAKEN, tls=context) as server:
        code, log = send(host, server.url, retry_for="60s")
        assert (code, server.requests) == (3, [])
        assert "ca_file" in log
        assert send(host, server.url, extra='ca_file = "demo.json"')[0] == 2
        assert send(host, server.url, extra='ca_file = "ca.pem"')[0] == 0


def test_plain_http_gets_a_warning_beyond_loopback_only(caplog):
    for url in "http://127.0.0.2", "http://[::1]:80", "http://localhost", "https://a.example":
        Client(url, "token", None)
    assert caplog.text == ""
    Client("http://a.example", "token", None)
    assert "plain HTTP" in caplog.text


def test_a_silent_receiver_times_out(monkeypatch):
    monkeypatch.setattr(client, "_SILENCE_SECONDS", 0.2)
    done = threading.Event()
    with WebServer(lambda _: done.wait(60) and None) as server:
        with pytest.raises(client.Transient, match="no answer in time"):
            Client(server.url, "token", None).send({}, "key")
        done.set()


def test_reports_that_always_get_500_hold_up_no_other_and_are_not_lost(host):
    broken, taken = {"bad-1", "bad-2"}, []

    def answer(request):
        if label_of(request) in broken:
            return Reply(500, {"message": "oops"})
        taken.append(label_of(request))
        return TAKEN

    with WebServer(answer) as server:
        assert [send(host, server.url, label)[0] for label in sorted(broken)] == [3, 3]
        for run in range(outbox.MOST_REFUSALS + 1):
            status, said = send(host, server.url, f"good-{run}")
            assert (status, taken[-1]) == (0, f"good-{run}") and str(host.waiting()[0]) in said
        broken.clear()
        send(host, server.url, "last")
    assert taken[-3:] == ["bad-1", "bad-2", "last"] and host.waiting() == []


def test_a_monitoring_plugin_tries_once_and_keeps_the_report(host):
    asked = []
    with WebServer(lambda request: asked.append(request) or Reply(503, {"message": "away"})) as server:
        send(host, server.url, "new", "--format", "nagios", retry_for="60s")
    assert len(asked) == 1 and len(host.waiting()) == 1


def test_a_hurried_sender_gives_up_on_a_silent_receiver(tmp_path, monkeypatch):
    monkeypatch.setenv("UPDATE_AGENT_STATE_DIR", str(tmp_path))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        sender = Sender(Client(url, "t", None), tmp_path, timedelta(hours=1), timedelta(seconds=0.3))
        monkeypatch.setattr(client, "_SILENCE_SECONDS", 3600)
        fresh = sender._outbox.add({"hostname": "web"})
        assert not sender.deliver(fresh) and fresh.path.exists()


def test_each_report_names_the_one_before_it(host):
    sent = []
    with WebServer(lambda request: sent.append(json.loads(request.body)) or TAKEN) as server:
        send(host, server.url)
        send(host, server.url, "unsent", "--no-send")
        send(host, server.url, hostname="other")
        send(host, server.url)
    first, other, second = sent
    assert "previous_run_id" not in first and "previous_run_id" not in other
    assert second["previous_run_id"] == first["run_id"] != second["run_id"]


def test_what_update_wall_needs_is_sent(host):
    blank = {"name": "a", "new_version": " "}
    host.finds(blank, summary=" ", update_hint="fix it")
    sent = []
    with WebServer(lambda request: sent.append(json.loads(request.body)) or TAKEN) as server:
        send(host, server.url)
    [entry] = sent[0]["checkers"]
    assert (entry["update_hint"], entry["update_command"]) == ("fix it", "fix it")
    assert (entry["summary"], entry["updates"][0]["new_version"]) == ("1 update", "unknown")


def test_ignored_updates_are_sent_apart_with_the_rules_reason_and_end(host):
    host.finds("curl", {"name": "pg", "type": "security"})
    rule = '[[ignore]]\nname = "pg"\nuntil = 2999-01-31\nreason = "migration"\n'
    report = host.report(config=rule)
    [ignored] = report["entries"]["demo"]["ignored"]
    assert (ignored["name"], ignored["reason"], ignored["until"]) == ("pg", "migration", "2999-01-31")
    assert (report["total_updates"], report["has_security"]) == (1, False)
