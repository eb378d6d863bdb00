import re
import ssl
import time
from email.utils import formatdate

import pytest
import trustme

from tests.lab import web
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import free_port
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.system

INVALID = Reply(422, {"message": "hostname: required"})


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    with ReceiverProcess(tmp_path_factory.mktemp("receiver")) as running:
        running.secret = running.token()
        yield running


def doctor(host, url=None, more="", token="secret", config="", **env):
    """The exit status, and `grade: text` for each subject."""
    config += f'\n[server]\nurl = "{url}"\n{more}' if url else ""
    done = host.run("doctor", config=config, UPDATE_AGENT_TOKEN=token, **env)
    assert not token or token not in done.stdout + done.stderr
    said = {}
    for grade, subject, text in re.findall(r"^(ok|skip|warn|FAIL) +(\S+) +(.*(?:\n .*)*)", done.stdout, re.M):
        said[subject] = f"{said.get(subject, '')} {grade}: {' '.join(text.split())}".strip()
    return done.returncode, said


def failures(said):
    return {subject for subject, text in said.items() if "FAIL:" in text}


@pytest.fixture(autouse=True)
def working_checker(host):
    host.finds("curl")


def test_a_sound_host_passes_and_nothing_is_stored(host, receiver):
    status, said = doctor(host, receiver.url, token=receiver.secret)
    assert status == 0
    for subject in ("config", "demo", "server", "token", "clock", "outbox"):
        assert said[subject].startswith("ok: ")
    assert said["TLS"].startswith("warn: Plain HTTP")
    assert receiver.machines() == []
    assert not (host.folder / "state").exists()


def test_without_a_server_it_says_how_to_get_one(host):
    status, said = doctor(host)
    assert status == 0
    assert "setup --url" in said["server"]


def test_an_invalid_config_is_named_with_its_key(host):
    status, said = doctor(host, config="hostnam = 'a'")
    assert (status, list(said)) == (2, ["config"])
    assert 'Did you mean "hostname"' in said["config"]


def test_a_wrong_a_reading_and_a_missing_token_each_get_their_remedy(host, receiver):
    remedies = {"wrong-one": "token create", receiver.read_token: "scope `report`", "": "Put the token there"}
    for token, remedy in remedies.items():
        status, said = doctor(host, receiver.url, token=token)
        assert (status, failures(said)) == (1, {"token"})
        assert remedy in said["token"]
        assert said["server"].startswith("ok") and said["clock"].startswith("ok")


def test_behind_a_server_that_is_away_nothing_passes_unseen(host):
    status, said = doctor(host, f"http://127.0.0.1:{free_port()}")
    assert (status, failures(said)) == (1, {"server"})
    assert "Connection refused" in said["server"]
    assert {said[subject][:4] for subject in ("TLS", "token", "clock")} == {"skip"}


@pytest.mark.parametrize(
    ("reply", "remedy"),
    [
        (Reply(200, "<h1>Log in</h1>"), "not a receiver's answer"),
        (Reply(404), "No receiver is at that address"),
        (Reply(301, headers={"Location": "https://elsewhere.example/"}), "redirects to https://elsewhere"),
        (Reply(502), "receiver's log"),
    ],
)
def test_another_answer_than_a_receivers_is_a_failure(host, reply, remedy):
    with WebServer(lambda _: reply) as server:
        status, said = doctor(host, server.url)
    assert (status, failures(said)) == (1, {"server"})
    assert remedy in said["server"]
    assert said["token"].startswith("skip")


def test_tls_is_tried_against_the_configured_ca(host):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(host.folder / "ca.pem")
    with WebServer(lambda _: INVALID, tls=tls) as server:
        for more in ("", 'ca_file = "missing.pem"'):
            status, said = doctor(host, server.url, more)
            assert (status, failures(said)) == (1, {"TLS"})
            assert "ca_file" in said["TLS"]
        status, said = doctor(host, server.url, 'ca_file = "ca.pem"')
    assert (status, said["TLS"][:2]) == (0, "ok")


@pytest.mark.parametrize(
    ("offset", "verdict"),
    [
        (-7300, "FAIL: It is 2 hours ahead of"),
        (9000, "FAIL: It is 2 hours behind"),
        (60, "ok"),
        (None, "skip"),
    ],
)
def test_the_clock_is_held_against_the_receivers(host, monkeypatch, offset, verdict):
    date = "some day" if offset is None else formatdate(time.time() + offset, usegmt=True)
    monkeypatch.setattr(web._Handler, "date_time_string", lambda _: date)
    with WebServer(lambda _: INVALID) as server:
        assert doctor(host, server.url)[1]["clock"].startswith(verdict)


def test_each_checker_really_runs(host):
    host.program("broken", r"printf 'no \033[31mluck' >&2; exit 1")
    host.program("idle", "").chmod(0o644)
    status, said = doctor(host)
    assert (status, failures(said)) == (1, {"broken"})
    assert "Run it by hand" in said["broken"] and "\x1b" not in said["broken"]
    assert said["idle"].startswith("skip")
    assert failures(doctor(host, config='checkers = ["demo", "idle"]')[1]) == {"idle"}


def test_a_host_where_no_checker_applies_fails(host):
    (host.folder / "checkers.d/demo").unlink()
    assert failures(doctor(host)[1]) == {"checkers"}


def test_each_wrong_permission_gets_its_remedy(host):
    for name, mode in (("token", 0o644), ("config.toml", 0o666), ("state", 0o600)):
        (host.folder / name).touch()
        (host.folder / name).chmod(mode)
    status, said = doctor(host)
    assert (status, failures(said)) == (1, {"permissions"})
    for remedy in ("chmod 600", "chmod go-w", "UPDATE_AGENT_STATE_DIR"):
        assert remedy in said["permissions"]


def test_waiting_reports_are_told_of_and_not_sent(host, receiver):
    away = f'[server]\nurl = "http://127.0.0.1:{free_port()}"\nretry_for = "0s"'
    assert host.run("run", config=away, UPDATE_AGENT_TOKEN="secret").returncode == 3
    assert doctor(host, receiver.url, token=receiver.secret)[1]["outbox"].startswith("warn: 1 report in")
    assert len(host.waiting()) == 1
