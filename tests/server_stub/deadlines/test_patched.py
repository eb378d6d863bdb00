"""The proof of what was patched when."""

from datetime import timedelta

import pytest

from server_stub.store.locks import in_turn
from server_stub.store.settings import Settings, save_settings
from server_stub.store.tables import flaw_lists
from server_stub.upkeep.job import Upkeep
from server_stub.upkeep.prune import prune
from tests.lab import feeds
from tests.lab.alerts import Inbox
from tests.lab.deadlines import EXPLOITED, LESSER, SSL, day, deadlines, fix, restart, send
from tests.lab.flaws import ALPINE, DEBIAN, apt, deb, inventory, load, rows, run
from tests.lab.fleet import checker, update
from tests.lab.pages import Visitor
from tests.lab.runs import Host


def patch_week(fleet):
    second = deb("nghttp2-doc", "1-1", "2-1", "nghttp2", type="security", priority="high")
    send(fleet, fix("nghttp2"), second, fix("openssl"), fix("tzdata", type="regular"), tags=["web"])
    fleet.wait(days=8, hours=12)
    send(fleet, installed=[("nghttp2-doc", "2-1", "nghttp2")], tags=["web"])


def test_a_row_keeps_the_flaws_the_deadline_and_the_tags_of_its_day(fleet):
    patch_week(fleet)
    then = run(fleet, "patched", sort="package")["items"]
    fields = "package", "from_version", "to_version", "cves", "exploited", "days", "on_time", "tags"
    assert [(*map(row.get, fields), day(row["due_at"])) for row in then] == [
        ("nghttp2", "1-1", "2-1", [EXPLOITED, LESSER], True, 8.5, False, ["web"], 7),
        ("openssl", "1-1", "2-1", [SSL], False, 8.5, True, ["web"], 30),
        ("tzdata", "1-1", "2-1", [], False, 8.5, None, ["web"], None),
    ]
    fleet.wait(days=5)
    fleet.change(save_settings, Settings(due_urgent=timedelta(days=90), due_security=timedelta(days=1)))
    load(fleet, debian=[feeds.debian(f"CVE-2026-200{n}", "openssl", "2-1") for n in range(3)])
    send(fleet, tags=["db"])
    assert run(fleet, "patched", sort="package")["items"] == then
    for filters, packages in (
        ({"tag": "web", "cve": SSL}, ["openssl"]),
        ({"hostname": "WEB-*", "on_time": "false"}, ["nghttp2"]),
        ({"security": "false", "days": 6}, ["tzdata"]),
        ({"tag": ["db", "WEB"]}, []),
        ({"days": 4}, []),
    ):
        assert rows(fleet, "patched", "package", **filters) == packages


def test_a_patched_machine_differs_from_one_that_never_had_the_flaw(fleet):
    patch_week(fleet)
    send(fleet, hostname="never")
    found = rows(fleet, "vulnerability", "hostname state fixed_at", id=EXPLOITED)
    assert [(*row[:2], day(row[2])) for row in found] == [
        ("never", "not_found", None),
        ("web-01", "not_found", 8.5),
    ]
    shares = dict(rows(fleet, "time_to_patch", "priority on_time_share"))
    assert shares == {"critical": None, "high": 0.333, "normal": None, "low": None}


def test_a_removal_is_a_patch_and_a_fix_without_an_update_too(fleet):
    fleet.send(apt(fix("openssl"), installed=[("libnghttp2", "1-1", "nghttp2")]), system=DEBIAN)
    fleet.wait(days=1)
    fleet.send(apt(installed=[("libnghttp2", "2-1", "nghttp2")]), system=DEBIAN)
    found = rows(fleet, "patched", "package to_version cves", sort="package")
    assert found == [("nghttp2", "2-1", [EXPLOITED, LESSER]), ("openssl", None, [SSL])]


@pytest.mark.parametrize("way", ["offered", "out of reach", "failed check"])
def test_a_version_on_the_way_proves_the_flaws_that_it_removes_and_moves_no_deadline(fleet, way):
    def have(version, **fields):
        offered = [fix("curl", version, "9-1")] * (way != "out of reach" and not fields)
        send(fleet, *offered, installed=[("libcurl", version, "curl")], **fields)

    load(fleet, debian=[feeds.debian(f"CVE-2026-200{n}", "curl", f"{n}-1") for n in (3, 9)])
    have("1-1")
    for version in "2-1", "3-1":
        fleet.wait(days=2)
        have(version, **({"error": "A source is dead."} if way == "failed check" else {}))
    proof = rows(fleet, "patched", "from_version to_version cves days on_time")
    assert proof == [("2-1", "3-1", ["CVE-2026-2003"], 4, True)]
    assert list(map(day, rows(fleet, "vulnerability", "fixed_at", id="CVE-2026-2003"))) == [4]
    assert deadlines(fleet) == {"curl": (0, 30)} and not any(rows(fleet, "time_to_patch", "count"))


@pytest.mark.parametrize("offered", [[], ["2-1"]])
@pytest.mark.parametrize("then", [[], ["9-1"]])
def test_a_flaw_that_outlasts_an_install_keeps_its_deadline_and_gets_no_proof(fleet, offered, then):
    load(fleet, debian=[feeds.debian(f"CVE-2026-200{n}", "curl", "9-1") for n in range(2)])
    for version, newer in ("1-1", offered), ("2-1", then):
        updates = (fix("curl", version, new, type="regular") for new in newer)
        send(fleet, *updates, installed=[("libcurl", version, "curl")])
        fleet.wait(days=10)
    assert deadlines(fleet) == {"curl": (0, 30)}
    assert rows(fleet, "patched", "cves", security="true") == []


def test_a_backlog_that_is_matched_at_once_dates_each_flaws_proof_by_its_own_report(fleet):
    load(fleet, debian=[feeds.debian(f"CVE-2026-200{n}", "curl", f"{n}-1") for n in (3, 9)])
    with in_turn(fleet.database, "matching"):
        for version in "1-1", "2-1", "3-1", "9-1":
            updates = [fix("curl", version, "9-1")] * (version != "9-1")
            send(fleet, *updates, installed=[("libcurl", version, "curl")])
            fleet.wait(days=1)
    load(fleet)
    assert rows(fleet, "patched", "cves days") == [(["CVE-2026-2009"], 3), (["CVE-2026-2003"], 2)]


@pytest.mark.parametrize("offered", [True, False])
@pytest.mark.parametrize(
    ("mark", "release", "cves"), [("", "12", [SSL]), ("foreign", "12", []), ("", "13", [])]
)
def test_a_build_that_the_feed_does_not_describe_proves_no_flaw_gone(fleet, offered, mark, release, cves):
    fleet.send(apt(*[fix("openssl")] * offered, installed=[("libopenssl", "1-1", "openssl")]), system=DEBIAN)
    fleet.wait(days=1)
    then = apt(installed=[("libopenssl", "5-1", "openssl", "", mark)])
    fleet.send(then, system={**DEBIAN, "version_id": release})
    assert rows(fleet, "patched", "to_version cves") == [("5-1", cves)]


def test_a_restart_after_a_version_on_the_way_has_the_updates_deadline(fleet):
    send(fleet, fix("openssl", "1-1", "3-1"))
    fleet.wait(days=5)
    send(fleet, fix("openssl", "2-1", "3-1"), also=[restart(known=True)])
    assert deadlines(fleet) == {"openssl": (0, 30), "nginx.service": (0, 30)}
    assert rows(fleet, "patched", "cves") == []
    fleet.wait(days=1)
    send(fleet, fix("openssl", "2-1", "3-1"), also=[checker(name="restart")])
    assert rows(fleet, "patched", "cves days", package="openssl") == [([SSL], 6)]


def test_a_new_image_is_credited_only_with_the_flaws_that_it_lacks(fleet):
    def container(version, *updates):
        inside = inventory("apk", ("openssl", version), system=ALPINE, sources=["app"])
        return checker(*updates, name="docker", inventory=[inside])

    load(fleet, alpine=[feeds.alpine(SSL, "openssl", "2-r0"), feeds.alpine(LESSER, "openssl", "3-r0")])
    fleet.send(container("1-r0", update("app", "sha256:1", "sha256:2", type="image")))
    fleet.wait(days=1)
    fleet.send(container("2-r0"))
    assert rows(fleet, "patched", "package cves") == [("app", [SSL])]


@pytest.mark.parametrize(
    ("then", "proven"),
    [
        ({"inventory": []}, []),
        ({"inventory": [], "not_inventoried": ["other (no package database)"]}, []),
        ({"inventory": [], "not_inventoried": ["app (no package database)"]}, ["app"]),
        ({}, ["app"]),  # without an inventory, a clean check is believed
    ],
)
def test_a_container_that_is_gone_got_no_new_image(fleet, then, proven):
    fleet.send(checker(update("app", "sha256:1", "sha256:2", type="image"), name="docker"))
    fleet.wait(days=1)
    fleet.send(checker(name="docker", **then))
    assert rows(fleet, "patched", "package") == proven and rows(fleet, "pending_updates", "name") == []


def test_what_only_a_clone_lacked_was_not_patched(fleet):
    one = Host(fleet, update(type="security"))
    one.run()
    other = one.copy()
    one.run()
    other.run()
    assert len(rows(fleet, "patched", "package")) == 1
    for host in (one, other) * 3:
        host.run()
    assert rows(fleet, "patched", "package") == []


def test_security_fixes_are_kept_for_400_days_whatever_else_goes(fleet):
    patch_week(fleet)
    prune(fleet.database, fleet.wait(days=399))
    assert sorted(rows(fleet, "patched", "package")) == ["nghttp2", "openssl"]
    assert "Other updates are kept for 90d" in run(fleet, "patched", days=400)["warnings"][0]
    prune(fleet.database, fleet.wait(days=2))
    Upkeep().tick(fleet.app.state.receiver)
    assert rows(fleet, "patched", "package") == fleet.rows(flaw_lists) == []


def test_a_forgotten_machine_leaves_its_proof_and_a_deleted_one_does_not(fleet, command):
    patch_week(fleet)
    fleet.change(save_settings, Settings(forget_after=timedelta(days=2)))
    send(fleet, fix("openssl"), hostname="other")
    for _ in range(5):
        fleet.wait(hours=11)
        send(fleet, hostname="other")
        Upkeep().tick(fleet.app.state.receiver)
    command("machine delete other")
    assert fleet.machines() == []
    assert rows(fleet, "patched", "hostname machine_id") == [("web-01", None)] * 3


def test_a_retired_machine_leaves_the_lists_and_the_alerts_and_keeps_its_past(fleet, command, monkeypatch):
    inbox, reader = Inbox(fleet, monkeypatch), Visitor(fleet, fleet.reader)
    patch_week(fleet)
    send(fleet, fix("nghttp2", "1-2"), tags=["web"])
    inbox.read()
    monkeypatch.setattr("server_stub.cli.machine.system_clock", lambda: fleet.wait(hours=1))
    command("machine retire 'web-*'")
    inbox.listen(24 * 9)
    assert inbox.unread() == fleet.machines() == []
    for key in "machine_status", "pending_updates", "patch_first", "overdue", "findings":
        assert run(fleet, key)["items"] == []
    assert rows(fleet, "vulnerability", "state", id=SSL) == rows(fleet, "installed", "name", name="*") == []
    assert "web-01" not in fleet.ask("/metrics").text + reader.html("/") + command("status")
    assert "web-01" in command("machine list --retired") and "was retired" in reader.html("/machines/1")
    assert len(rows(fleet, "patched", "package")) == 3
    assert rows(fleet, "machine_status", "status", end_date="2026-03-01") == ["security"]
    trend = rows(fleet, "status_trend", "security stale", start_date="2026-03-01", end_date="2026-03-12")
    assert (trend[0], trend[-1]) == ((1, 0), (0, 0))

    send(fleet, fix("nghttp2", "1-2"), tags=["web"])
    assert rows(fleet, "patch_first", "package exploited") == [("nghttp2", True)]
