"""Against a stand-in for snapd. tests/systemd/test_snap_and_flatpak.py has the real one."""

import socket
from datetime import datetime, timedelta, timezone

import pytest

from checkers import CheckError
from checkers.snap import Snap
from tests.lab.checking import make_checker
from tests.lab.hints import paste, without_sudo
from tests.lab.snapd import FakeSnapd
from tests.lab.systems import left_commands, open_folder, write
from tests.lab.web import Reply

SOON = datetime.now(timezone.utc) + timedelta(days=3)
FOR_EVER, OVER = "2315-06-19T13:00:37.186885238+02:00", "2020-01-01T00:00:00Z"
FIND = "/v2/find?select=refresh"


@pytest.fixture
def root(monkeypatch):
    with open_folder() as folder:  # short, for the sake of the socket's path
        monkeypatch.setattr(Snap, "root", folder)
        yield folder


@pytest.fixture
def snapd(root):
    with FakeSnapd(root) as server:
        yield server


@pytest.fixture
def checker(root):
    return make_checker(Snap, root / "cache")


def test_a_snapd_without_snaps_is_not_woken(snapd, checker):
    assert not checker.applies().value
    snapd.install("lxd")
    assert checker.applies().value and not snapd.requests


def test_it_lists_newer_revisions_and_only_reads(snapd, checker):
    snapd.install("lxd_two", "7", tracking_channel="5.0/stable")
    snapd.install("core")
    snapd.install("just-refreshed", "1")
    result = checker.check()
    [update] = result.updates
    assert (update.name, update.current_version, update.new_version) == ("lxd_two", "1.0 (1)", "1.1 (7)")
    assert (update.source, update.phasing, update.automatic) == ("5.0/stable", None, True)
    assert result.automatic_updates.next_run_at == datetime(2026, 3, 1, 5, tzinfo=timezone.utc)
    assert {request.method for request in snapd.requests} == {"GET"}


def test_what_snapd_does_not_ask_the_store_about_is_not_checked(snapd, checker):
    snapd.install("own", revision="x1")
    snapd.install("off", status="installed")
    snapd.install("loose", devmode=True)
    assert checker.check().not_checked == ["own (not from the store)", "off (disabled)", "loose (in devmode)"]


def test_one_paste_refreshes_all_but_what_is_held_or_running(root, snapd, checker, monkeypatch):
    expected = {
        "a": ({"hold": FOR_EVER}, "held"),
        "b": ({"hold": SOON.isoformat()}, f"held until {SOON.date()}"),
        "c": ({"gating_hold": SOON.isoformat()}, "held by another snap"),
        "d": ({"refresh_inhibit": {"proceed-time": SOON.isoformat()}}, "waits for its apps to close"),
        "e": ({"refresh_failures": {"revision": "2", "failure-count": 3}}, "failed before"),
        "f": ({"hold": OVER}, None),
    }
    for name, (fields, _) in expected.items():
        snapd.install(name, "2", **fields)
    updates = checker.check().updates
    assert {each.name: each.phasing for each in updates} == {name: row[1] for name, row in expected.items()}
    assert [each.name for each in updates if each.automatic] == ["f"]
    without_sudo(monkeypatch)
    monkeypatch.setattr("os.geteuid", lambda: 0)
    write(root, "bin/snap", '#!/bin/sh\necho "$@"; exit 1').chmod(0o755)
    hint, path = checker.hint(updates), f"{root}/bin:/usr/bin:/bin"
    assert paste(hint, PATH=path).stdout.splitlines() == ["refresh e", "refresh f"]
    assert paste(left_commands(hint), PATH=path).stdout.split()[1::2] == ["a", "b", "c", "d"]


@pytest.mark.parametrize("schedule", [{"hold": FOR_EVER}, {"timer": "managed"}])
def test_without_automatic_refreshes_nothing_installs_itself(snapd, checker, schedule):
    snapd.install("lxd", "2")
    snapd.refresh |= schedule
    result = checker.check()
    assert (result.automatic_updates.enabled, result.automatic_updates.next_run_at) == (False, None)
    assert (result.updates[0].automatic, result.updates[0].phasing) == (False, None)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (Reply(500, {"result": {"message": "cannot list updates: no route"}}), "no route. Try `snap debug"),
        (Reply(200, {"result": None}), "something unexpected"),
        (Reply(200, {"result": [{"name": "--all", "revision": "2"}]}), "something unexpected"),
        (Reply(200, []), "something unexpected"),
        (Reply(200, "<html>"), "makes no sense"),
        (None, "Cannot ask snapd"),
    ],
)
def test_a_bad_answer_is_no_clean_host(snapd, checker, reply, words):
    snapd.install("lxd", "2")
    snapd.replies[FIND] = reply
    with pytest.raises(CheckError, match=words):
        checker.check()


def test_a_snapd_that_is_absent_stopped_or_silent_is_an_error(root):
    def fails(words):
        with pytest.raises(CheckError, match=f"{words}.*systemctl status"):
            make_checker(Snap, root / "cache", timeout=timedelta(seconds=0.1)).check()

    fails("No such file")
    (root / "run").mkdir()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(root / "run/snapd.socket"))
        fails("refused")
        listener.listen()
        fails("no answer in time")
