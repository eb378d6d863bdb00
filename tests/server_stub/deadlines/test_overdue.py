"""When the clock of a finding starts, and what is on the overdue list."""

import re
from datetime import timedelta

import pytest

from server_stub.findings.job import catch_up
from server_stub.store.locks import in_turn
from server_stub.store.settings import Settings, save_settings
from tests.lab.deadlines import EXPLOITED, LESSER, SSL, deadlines, fix, restart, send, set_aside
from tests.lab.feeds import debian, kev
from tests.lab.flaws import DEBIAN, load, rows, run
from tests.lab.fleet import checker, update
from tests.lab.pages import Visitor, text_of


def test_what_is_exploited_or_critical_has_7_days_and_other_fixes_30(fleet):
    regular = update("vim")
    send(fleet, fix("nghttp2"), fix("openssl"), fix("tzdata"), fix("sudo", priority="critical"), regular)
    assert deadlines(fleet) == {"nghttp2": (0, 7), "sudo": (0, 7), "openssl": (0, 30), "tzdata": (0, 30)}
    fleet.wait(days=7, seconds=-1)
    assert rows(fleet, "overdue", "package") == []
    assert rows(fleet, "overdue", "package", within_days=1) == ["nghttp2", "sudo"]
    fleet.wait(seconds=1)
    first, second = run(fleet, "overdue")["items"]
    assert (first["cves"], first["exploited"], second["cves"]) == ([EXPLOITED, LESSER], True, [])
    assert EXPLOITED in first["reason"] and "critical" in second["reason"]

    fleet.change(save_settings, Settings(due_urgent=timedelta(days=1), due_security=timedelta(days=5)))
    assert deadlines(fleet, package="*s*") == {"sudo": (0, 1), "openssl": (0, 5)}
    assert rows(fleet, "overdue", "package", cve=SSL.lower()) == ["openssl"]


@pytest.mark.parametrize(("added", "expected"), [("2026-03-11", (9.5, 16.5)), ("2026-03-29", (0, 30))])
def test_a_flaw_that_enters_kev_is_urgent_from_that_day_and_gains_no_time(fleet, added, expected):
    send(fleet, fix("openssl"))
    fleet.wait(days=29)
    load(fleet, kev=kev(EXPLOITED, SSL, added=added))
    assert deadlines(fleet) == {"openssl": expected}


def test_the_clock_does_not_start_before_it_is_a_security_fix(fleet):
    send(fleet, fix("tzdata", type="regular"), fix("curl", type="regular"))
    fleet.wait(days=20)
    send(fleet, fix("tzdata", new="3-1"), fix("curl", type="regular"))
    fleet.wait(days=2)
    load(
        fleet,
        debian=[debian(SSL, "curl", "2-1"), debian(EXPLOITED, "nghttp2", "2-1"), debian(LESSER, "x", "1")],
    )
    assert deadlines(fleet) == {"tzdata": (20, 50), "curl": (22, 52)}
    fleet.wait(days=2)
    send(fleet, fix("tzdata", new="3-1", priority="critical"), fix("curl", new="3-1", type="regular"))
    assert deadlines(fleet) == {"tzdata": (24, 31), "curl": (22, 52)}


def test_the_clock_runs_on_while_a_mirror_comes_and_goes(fleet):
    stuck = {"installed": [("libopenssl", "1-1", "openssl")]}
    for offered in True, False, True, False:
        send(fleet, *[fix("openssl")] * offered, **stuck)
        assert deadlines(fleet) == {"openssl": (0, 30)}
        fleet.wait(days=10)
    assert "stale mirror" in rows(fleet, "overdue", "reason")[0]
    assert rows(fleet, "patched", "package") == []


def test_the_next_fix_of_a_package_has_a_deadline_of_its_own(fleet):
    send(fleet, fix("openssl"))
    fleet.wait(days=25)
    send(fleet, fix("openssl", "2-1", "3-1"))
    assert deadlines(fleet) == {"openssl": (25, 55)}
    assert rows(fleet, "time_to_patch", "count median_days open_oldest_days on_time_share")[1] == (
        1,
        25,
        0,
        1,
    )
    assert rows(fleet, "patched", "from_version to_version cves on_time") == [("1-1", "2-1", [SSL], True)]


@pytest.mark.parametrize("known", [True, False])
def test_a_fix_that_awaits_a_restart_is_not_done(fleet, known):
    send(fleet, fix("openssl"), fix("tzdata"))
    for days in 20, 11:
        fleet.wait(days=days)
        send(fleet, also=[restart(known=known)])
        assert set(deadlines(fleet).values()) == {(0, 30)}
        assert rows(fleet, "patched", "package") == ["tzdata"]
    assert all("old version still runs" in reason for reason in rows(fleet, "overdue", "reason"))
    fleet.wait(days=1)
    send(fleet, also=[checker(name="restart")])
    assert deadlines(fleet) == {}
    assert rows(fleet, "patched", "from_version cves days on_time", package="openssl") == [
        ("1-1", [SSL], 32, False)
    ]


def test_the_list_says_what_it_leaves_out(fleet):
    send(fleet, fix("openssl"), ignored=[fix("tzdata"), fix("nghttp2")], tags=["prod"])
    send(fleet, fix("openssl"), hostname="gone", tags=["prod"])
    fleet.wait(days=31)
    send(fleet, fix("openssl"), ignored=[fix("tzdata"), fix("nghttp2")], tags=["prod"])
    set_aside(fleet, hostname="web-01", package="openssl")
    answer = run(fleet, "overdue")
    assert [row["hostname"] for row in answer["items"]] == ["gone"]
    assert "1 accepted by an exception, 2 ignored" in answer["warnings"][0]
    assert "unseen on 1 machine" in answer["warnings"][1]


def test_the_dashboard_and_the_metrics_show_the_same_machines(fleet):
    reader = Visitor(fleet, fleet.reader)
    for hostname, package in ("late", "nghttp2"), ("accepted", "nghttp2"), ("early", "tzdata"):
        send(fleet, fix(package), hostname=hostname)
    assert "Overdue" not in text_of(reader.html("/"))
    set_aside(fleet, hostname="accepted", package="nghttp2")
    fleet.wait(days=8)
    tiles = text_of(reader.html("/").partition('class="tiles"')[2])
    assert "Exploited 2 patch these first Overdue 1 " in tiles
    assert re.findall(r'machines/\d+">(\w+)<', reader.html("/?status=overdue")) == ["late"]
    assert re.findall(r'machine_overdue{hostname="(\w+)"} 1', fleet.ask("/metrics").text) == ["late"]
    assert "Overdue since 8 Mar 2026, 12:00 UTC" in text_of(reader.html("/machines/1"))
    assert "Accepted by an exception" in text_of(reader.html("/machines/2"))


def test_pending_updates_by_flaw(fleet):
    send(fleet, fix("nghttp2"), fix("openssl"), update("vim"))
    assert rows(fleet, "pending_updates", "name", cve=SSL) == ["libopenssl"]
    assert rows(fleet, "pending_updates", "name", exploited="true") == ["libnghttp2"]
    assert rows(fleet, "pending_updates", "name", exploited="false") == ["libopenssl", "vim"]


def test_a_failed_check_for_restarts_proves_nothing(fleet):
    send(fleet, fix("openssl"))
    fleet.wait(days=29)
    send(fleet, also=[checker(name="restart", error="It took too long.")])
    fleet.wait(hours=6)
    send(fleet, also=[restart(known=False)])
    assert (deadlines(fleet), rows(fleet, "patched", "package")) == ({"nginx.service": (0, 30)}, [])


def test_in_a_backlog_a_restart_takes_over_only_from_the_last_update(fleet):
    with in_turn(fleet.database, "matching"):
        for days, updates in (2, [fix("openssl")]), (78, []), (1, [fix("openssl")]):
            send(fleet, *updates)
            fleet.wait(days=days)
        send(fleet, also=[restart(known=False)])
    catch_up(fleet.database, lambda: fleet.now)
    assert deadlines(fleet) == {"nginx.service": (80, 110)}
    assert rows(fleet, "patched", "days on_time") == [(2, True)]


def test_an_exploited_flaw_is_not_due_before_its_fix_is_on_offer(fleet):
    installed = [("libnghttp2", "1-1", "nghttp2")]
    fleet.send(checker(fix("nghttp2", new="1-2")), system=DEBIAN)
    for days, version in (19, "2-1"), (2, "3-1"):
        fleet.wait(days=days)
        send(fleet, fix("nghttp2", new=version), installed=installed)
        assert deadlines(fleet) == {"nghttp2": (19, 26)}


def test_a_binarys_name_finds_its_source(fleet):
    send(fleet, fix("openssl"), fix("tzdata"))
    fleet.wait(days=31)
    assert rows(fleet, "overdue", "package", package="libopenssl") == ["openssl"]
    send(fleet)
    assert rows(fleet, "patched", "package", package="libopenssl") == ["openssl"]


def test_each_row_has_its_own_flaws_also_beyond_the_first_portion(fleet):
    others = [fix(f"other{number:03}") for number in range(250)]
    send(fleet, fix("nghttp2"), *others, fix("openssl"), fix("zlib"))
    load(
        fleet,
        debian=[debian(EXPLOITED, "nghttp2", "2-1"), *(debian(id, "zlib", "2-1") for id in (SSL, LESSER))],
    )
    found = dict(rows(fleet, "overdue", "package cves", within_days=30, size=1000))
    assert len(found) == 253
    assert {name: cves for name, cves in found.items() if cves} == {
        "nghttp2": [EXPLOITED],
        "zlib": [LESSER, SSL],
    }


def test_an_empty_page_has_the_total_whether_it_is_beyond_the_last_or_the_first(fleet):
    send(fleet, fix("nghttp2"), fix("openssl"))
    totals = [
        run(fleet, "overdue", within_days=days, page=page)["page"]["total"]
        for days, page in ((30, 1), (0, 0))
    ]
    assert totals == [2, 0]
