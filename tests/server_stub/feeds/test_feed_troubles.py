"""A feed that is partly broken, has shrunk, is old or is slow: what is kept, and who is told."""

import json
import threading
from contextlib import closing, suppress
from datetime import timedelta

import pytest

from server_stub.cli import staggered
from server_stub.clock import system_clock
from server_stub.feeds import state
from server_stub.feeds.importing import FeedRefused
from server_stub.feeds.schedule import needed_feeds
from server_stub.feeds.updating import update_feed
from server_stub.findings.job import catch_up
from server_stub.findings.needs import needs_of
from server_stub.problems import Problem
from server_stub.store.schema import open_database
from tests.lab import feeds
from tests.lab.alerts import Inbox
from tests.lab.feeds import debian, kev
from tests.lab.flaws import DEBIAN, apt, inventory, load, rows
from tests.lab.fleet import START, checker, update
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import wait_for
from tests.lab.web import Reply

CVE, OTHER, GHSA = "CVE-2023-4863", "CVE-2026-1000", "GHSA-j7hp-h8jx-5ppr"
FILES = {
    "kev": kev(CVE),
    "epss": feeds.epss({CVE: 0.9}),
    "debian": feeds.osv_zip(debian(CVE, "libwebp", "2")),
}


def state_of(fleet, id):
    [one] = rows(fleet, "vulnerability", "state", id=id)
    return one


def fetch(fleet, name):
    with fleet.database.read() as connection:
        records = needs_of(connection).records_of(name)
    try:
        update_feed(fleet.database, name, records, fleet.now)
    finally:
        catch_up(fleet.database, lambda: fleet.now)


@pytest.fixture
def printed(command, capsys, monkeypatch):
    """What a command that succeeds writes to stderr."""

    def run(line):
        with monkeypatch.context() as patch:
            read, seen = capsys.readouterr, []
            patch.setattr(capsys, "readouterr", lambda: seen.append(read()) or seen[-1])
            command(line)
        return seen[-1].err

    return run


def test_one_bad_record_is_skipped_and_counted_and_its_flaw_is_unknown(fleet, command, printed, tmp_path):
    bad = debian(OTHER, "curl", "2", affected=[{"ranges": []}])
    without_events = debian("CVE-2026-1001", "curl")
    del without_events["affected"][0]["ranges"][0]["events"]
    (file := tmp_path / "all.zip").write_bytes(feeds.osv_zip(debian(CVE, "curl", "2"), bad, without_events))
    said = command(f"feeds import debian {file}")
    assert said == "The debian feed now has 2 records. Skipped as unreadable: 1 record.\n"
    assert "debian feed has 1 unreadable record" in printed("feeds list")

    fleet.now = system_clock()
    load(fleet, kev=kev(OTHER))
    fleet.send(apt(installed=[("curl", "2")]), system=DEBIAN)
    found = [state_of(fleet, id) for id in (CVE, OTHER, "CVE-2026-1001")]
    assert found == ["not_found", "unknown", "unknown"]


def test_a_download_that_knows_less_needs_force(sqlite):
    def feed(**sizes):
        return feeds.osv_zip(
            *(
                debian(f"CVE-2024-{1000 + n}", "curl", "2", release=release.replace("_", ":"))
                for release, size in sizes.items()
                for n in range(size)
            )
        )

    def catalogue(size):
        return kev(*(f"CVE-2024-{1000 + n}" for n in range(size)))

    for name, whole, slightly_less, less, cause in (
        ("kev", catalogue(300), catalogue(290), catalogue(200), "200 records after 290"),
        (
            "debian",
            feed(Debian_12=21, Debian_13=21),
            feed(Debian_12=20, Debian_13=21),
            feed(Debian_12=2, Debian_13=40),
            "2 version ranges for Debian:12 after 20",
        ),
    ):
        feeds.load(sqlite, name, whole)
        feeds.load(sqlite, name, slightly_less)
        with pytest.raises(FeedRefused, match=f"{cause}.*--force"):
            feeds.load(sqlite, name, less)
        assert not feeds.load(sqlite, name, slightly_less).changed
        assert feeds.load(sqlite, name, less, force=True).changed


def test_a_mirror_that_has_none_of_npms_records_is_an_error(fleet, mirror):
    load(fleet, debian=FILES["debian"])
    tree = [inventory("npm", ("electron", "22.0.0"), sources=["/app"])]
    fix = update("electron", "22.0.0", "22.3.24", ecosystem="npm", source="/app", advisories=[GHSA])
    fleet.send(apt(), checker(fix, name="npm", inventory=tree), system=DEBIAN)
    with pytest.raises(Problem, match="none of the records"):
        fetch(fleet, "npm")
    assert state_of(fleet, CVE) == "unknown"
    mirror.files[f"npm/{GHSA}.json"] = json.dumps(feeds.npm(GHSA, "electron", "22.3.24", cves=[CVE])).encode()
    fetch(fleet, "npm")
    assert state_of(fleet, CVE) == "update_pending"


def test_npms_server_is_not_asked_for_another_ecosystems_advisory(fleet):
    fleet.send(checker(update("a/b", "1.0", "1.1", ecosystem="composer", advisories=[GHSA]), name="composer"))
    with fleet.database.read() as connection:
        assert needed_feeds(connection, needs_of(connection)) == ["kev", "epss", "packagist"]


@pytest.mark.parametrize(("days", "tries", "fault"), [(40, 1, "is 40 days old"), (0, 6, "keeps failing")])
def test_a_feed_that_stays_old_or_broken_is_told_once_and_shown(
    fleet, mirror, printed, monkeypatch, days, tries, fault
):
    def is_healthy():
        return 'update_receiver_feed_healthy{feed="kev"} 1.0' in fleet.ask("/metrics").text

    fleet.now = system_clock() - timedelta(days=days, hours=2)
    load(fleet, kev=FILES["kev"])
    inbox = Inbox(fleet, monkeypatch)
    assert is_healthy() and inbox.read() == []

    fleet.wait(days=days)
    mirror.files["kev"] = Reply(503)
    for _ in range(tries):
        with suppress(Problem):
            fetch(fleet, "kev")
    inbox.tick(hours=1)
    [alert] = inbox.read()
    assert "A feed is out of date: kev" in alert and "answered 503" in alert
    assert not is_healthy() and f"The kev feed {fault};" in printed("status")
    inbox.listen(48, step=24)
    assert inbox.read() == []

    mirror.files["kev"] = FILES["kev"]
    fetch(fleet, "kev")
    inbox.listen(48, step=24)
    assert is_healthy() and inbox.titles() == ["A feed is current again: kev"]


def trickle(content, until):
    """A space now and then, as long as it takes."""
    while not until():
        yield b" "
        threading.Event().wait(0.05)
    yield content


def records_kept(database):
    with database.read() as connection:
        return {feed.name: feed.records for feed in state.kept(connection)}


def test_a_slow_feed_holds_up_no_other_and_the_command_says_so(database, mirror, printed, monkeypatch):
    monkeypatch.setattr(staggered, "HEAD_START_SECONDS", 0.1)
    waits = iter(range(1200, -1, -1))
    others_came = []

    def is_over():
        others_came.append(records_kept(database).get("debian"))
        return others_came[-1] or not next(waits)

    mirror.files |= {**FILES, "kev": Reply(200, trickle(FILES["kev"], is_over))}
    assert "The kev feed takes its time" in printed("feeds update kev epss debian")
    assert others_came[-1] and records_kept(database) == {"kev": 1, "epss": 1, "debian": 1}


@pytest.mark.system
def test_a_slow_feed_holds_up_no_other_in_a_receiver(tmp_path, mirror):
    over = threading.Event()
    mirror.files |= {**FILES, "kev": Reply(200, trickle(FILES["kev"], over.is_set))}
    try:
        with ReceiverProcess(tmp_path, "--feeds") as receiver:
            wait_for(lambda: "The epss feed now has" in receiver.log.read_text(), "the second feed", 240)
            assert "kev feed" not in receiver.log.read_text()
    finally:
        over.set()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("kev", f'"cveID","vendorProject","product"\n"{CVE}","Google","Chromium"\n', "such as a CSV file"),
        ("epss", f"cve;epss;percentile\n{CVE};0,9;0,99\n", "not semicolons"),
        ("epss", f"epss,cve\n0.9,{CVE}\n", "line 1 does not start with cve,epss"),
    ],
)
def test_a_file_in_another_layout_is_refused_with_the_real_cause(sqlite, name, text, cause):
    with pytest.raises(FeedRefused, match=cause):
        feeds.load(sqlite, name, text.encode())


@pytest.mark.parametrize(
    "date", ["2026-03-01T12:00:00.1234Z", "2026-03-01 17:30:00+0530", "2026-03-01T08:00:00-04:00"]
)
def test_a_feeds_date_may_be_in_any_zone(sqlite, date):
    feeds.load(sqlite, "kev", kev(CVE, date=date))
    with sqlite.read() as connection:
        assert state.kept(connection)[0].published_at == START


def test_a_carriage_return_after_the_databases_name_changes_nothing(sqlite):
    feeds.load(sqlite, "kev", FILES["kev"])
    with closing(open_database(f"{sqlite.path}\r", create=True)) as again:
        assert records_kept(again) == {"kev": 1}
