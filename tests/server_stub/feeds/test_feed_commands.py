"""`update-receiver feeds`, and real receivers with and without `--feeds`."""

import json
import os
import signal
import threading
from pathlib import Path

import pytest
import requests

from server_stub.clock import system_clock
from server_stub.feeds import state
from tests.lab import feeds
from tests.lab.fleet import bearer, checker, report, update
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import wait_for
from tests.lab.web import Reply

CVE, GHSA, KEY = "CVE-2023-44487", "GHSA-qppj-fm5r-hxr3", "wf-s3cret"
FILES = {
    "kev": feeds.kev(CVE),
    "epss": feeds.epss({CVE: 0.9}),
    "debian": feeds.osv_zip(feeds.debian(CVE, "nghttp2", "1.52.0-1+deb12u1")),
    f"npm/{GHSA}.json": json.dumps(feeds.npm(GHSA, "undici", "5.0.0", cves=[CVE])).encode(),
}
pytestmark = pytest.mark.usefixtures("mirror")


def host_report():
    nghttp2 = update("nghttp2", "1.52.0-1", "1.52.0-1+deb12u1", ecosystem="deb")
    undici = update("undici", "4.0.0", "5.0.0", ecosystem="npm", advisories=[GHSA])
    plugins = [{"ecosystem": "wordpress-plugin", "sources": ["blog"], "packages": "seo\t1.0"}]
    checkers = checker(nghttp2), checker(undici, name="npm"), checker(name="wordpress", inventory=plugins)
    return report(*checkers, timestamp=system_clock(), system={"id": "debian", "version_id": "12"})


def post(receiver):
    answer = requests.post(
        f"{receiver.url}/api/v1/report", json=host_report(), headers=bearer(receiver.token())
    )
    assert answer.status_code == 201, answer.text


def exploited(receiver):
    return {
        row["package"] for row in receiver.get("/api/v1/queries/patch_first/run")["items"] if row["exploited"]
    }


def children(receiver):
    tasks = Path(f"/proc/{receiver.process.pid}/task")
    return [int(pid) for file in tasks.glob("*/children") for pid in file.read_text().split()]


def test_update_fetches_what_the_fleet_needs_and_goes_on_after_a_failure(fleet, command, mirror):
    mirror.files |= {**FILES, "epss": Reply(503), "wordfence": b"\x1b[2J"}
    assert fleet.post(host_report()).status_code == 201
    errors = command("feeds update", status=1)
    assert "epss feed: its server answered 503" in errors and "wordfence feed is refused" in errors
    assert mirror.asked() == ["kev", "epss", "debian", f"npm/{GHSA}.json", "wordfence"]
    rows = [line.split(None, 5) for line in command("feeds list").splitlines()[1:]]
    assert [(name, records, error[:6]) for name, _, records, _, _, error in rows] == [
        ("debian", "1", "-"),
        ("epss", "0", "cannot"),
        ("kev", "1", "-"),
        ("npm", "1", "-"),
        ("wordfence", "0", "the wo"),
    ]
    assert command("query patch_first").count(CVE) >= 2
    assert command("feeds update KEV") == "The kev feed is unchanged, with 1 record.\n"
    assert "no feed is named 'suse'" in command("feeds update kev suse", status=1)


def test_import_takes_force(command, tmp_path):
    (file := tmp_path / "kev.json").write_bytes(feeds.kev(CVE, "CVE-2020-1000", "CVE-2020-1001"))
    assert command(f"feeds import kev {file}") == "The kev feed now has 3 records.\n"
    file.write_bytes(FILES["kev"])
    assert "--force" in command(f"feeds import kev {file}", status=1)
    assert "1 record." in command(f"feeds import kev {file} --force")


@pytest.mark.system
def test_without_the_flag_nobody_is_asked_and_an_import_counts_at_once(tmp_path, mirror):
    with ReceiverProcess(tmp_path) as receiver:
        post(receiver)
        for name in "debian", "kev":
            (tmp_path / name).write_bytes(FILES[name])
            receiver.run("feeds", "import", name, tmp_path / name)
        assert exploited(receiver) == {"nghttp2"}
    assert mirror.requests == []


@pytest.mark.system
def test_two_receivers_fetch_each_feed_once_and_keep_the_key_to_themselves(tmp_path, db, database, mirror):
    mirror.files |= {**FILES, "wordfence": Reply(429, KEY)}
    env = {"UPDATE_RECEIVER_WORDFENCE_KEY": KEY}
    with (
        ReceiverProcess(tmp_path / "a", "--feeds", db=db, **env) as one,
        ReceiverProcess(tmp_path / "b", db=db, UPDATE_RECEIVER_FEEDS="1", **env) as other,
    ):
        post(one)
        wait_for(lambda: "429" in one.log.read_text() + other.log.read_text(), "the last feed", 240)
        assert exploited(other) == {"nghttp2", "undici"}
    assert sorted(mirror.asked()) == sorted([*FILES, "wordfence"])
    assert mirror.requests[-1].headers["Authorization"] == f"Bearer {KEY}"
    assert KEY not in one.log.read_text() + other.log.read_text()
    with database.read() as connection:
        assert state.fetching(connection)


@pytest.mark.system
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_child_is_noted_and_none_outlives_its_receiver(tmp_path, mirror, how):
    def stalled():
        yield b" "
        over.wait()

    over = threading.Event()
    mirror.files |= {"kev": Reply(200, stalled()), "epss": Reply(200, stalled())}
    try:
        with ReceiverProcess(tmp_path, "--feeds") as receiver:
            wait_for(lambda: mirror.asked() == ["kev"], "the first request")
            os.kill(*children(receiver), signal.SIGKILL)
            wait_for(lambda: mirror.asked() == ["kev", "epss"], "the next feed")
            assert "kev feed ended with status -9" in receiver.run("feeds", "list")
            (child,) = children(receiver)
            assert receiver.stop(how) == (0 if how == signal.SIGTERM else -how)
            wait_for(lambda: not os.path.exists(f"/proc/{child}/fd/0"), "the child to end")
    finally:
        over.set()
