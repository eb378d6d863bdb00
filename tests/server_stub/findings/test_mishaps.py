"""A deadline and its proof come through what happens to real hosts, mirrors, feeds and clocks."""

from contextlib import nullcontext
from datetime import timedelta

import pytest

from server_stub.fleet.machines import retire_machine
from server_stub.store.locks import in_turn
from server_stub.upkeep.job import Upkeep
from tests.lab import feeds
from tests.lab.alerts import Inbox
from tests.lab.deadlines import day, deadlines, fix
from tests.lab.flaws import DEBIAN, apt, deb, inventory, load, rows
from tests.lab.fleet import checker, update
from tests.lab.runs import Host

FLAW, OTHER = "CVE-2026-2003", "CVE-2026-2009"
PENDING = apt(fix("curl", "1-1", "3-1"))
OLD, NEW = (apt(installed=[("libcurl", version, "curl")]) for version in ("1-1", "3-1"))
with_and_without_lag = pytest.mark.parametrize("lags", [False, True], ids=["at once", "matched later"])


def know_the_flaw(fleet):
    load(fleet, debian=[feeds.debian(FLAW, "curl", "3-1")])


def after(fleet, days, *checkers, **fields):
    fleet.wait(days=days)
    fleet.send(*checkers, system=DEBIAN, **fields)


def restarts(*services, old="1-1"):
    due = (update(name, "old libcurl.so", "libcurl 3-1", type="security") for name in services)
    running = inventory("deb", ("libcurl", old, "curl", "", "running"), sources=list(services))
    return checker(*due, name="restart", inventory=[running] if services else None)


def proof(fleet, **filters):
    found = rows(fleet, "patched", "cves fixed_at on_time", sort="fixed_at", **filters)
    return [(cves, day(time), on_time) for cves, time, on_time in found]


def matching(fleet, lags):
    return in_turn(fleet.database, "matching") if lags else nullcontext()


@with_and_without_lag
def test_the_proof_waits_for_the_last_service(fleet, lags):
    know_the_flaw(fleet)
    after(fleet, 0, PENDING, restarts())
    with matching(fleet, lags):
        after(fleet, 1, NEW, restarts("a.service", "b.service"))
        after(fleet, 1, NEW, restarts("b.service"))
        assert proof(fleet, package="curl") == []
        after(fleet, 40, NEW, restarts())
        after(fleet, 1, NEW, restarts())
    load(fleet)
    assert proof(fleet, package="curl") == [([FLAW], 42, False)]


@with_and_without_lag
def test_the_proof_waits_for_the_last_binary(fleet, lags):
    know_the_flaw(fleet)
    own, foreign = (deb(name, "1-1", "3-1", "curl", type="security") for name in ("libcurl", "libcurl:i386"))
    after(fleet, 0, apt(own, foreign))
    with matching(fleet, lags):
        after(fleet, 1, apt(foreign, installed=[("libcurl", "3-1", "curl")]))
        after(fleet, 40, apt(installed=[(name, "3-1", "curl") for name in ("libcurl", "libcurl:i386")]))
    load(fleet)
    assert proof(fleet) == [([FLAW], 41, False)]


def binaries(installed, **pending):
    """libcurl has the version `installed`. Each keyword is a binary's name, with its update's versions."""
    updates = (deb(name, *versions, "curl", type="security") for name, versions in pending.items())
    return apt(*updates, installed=[("libcurl", installed, "curl")])


def test_the_proof_waits_for_the_restart_after_the_last_binary(fleet):
    step = "1-1", "3-1"
    after(fleet, 0, binaries("1-1", libcurl=step, curl=step), restarts())
    after(fleet, 1, binaries("3-1", curl=step), restarts())
    after(fleet, 9, NEW, restarts("a.service"))
    after(fleet, 30, NEW, restarts())
    assert proof(fleet, package="curl") == [([], 40, False)]


@pytest.mark.parametrize("retired", [False, True])
def test_a_binary_that_is_never_updated_leaves_its_source_without_proof(fleet, retired):
    step = "1-1", "3-1"
    after(fleet, 0, binaries("1-1", libcurl=step, curl=step))
    after(fleet, 1, binaries("3-1", curl=step))
    if retired:
        fleet.change(retire_machine, 1, fleet.wait(days=1))
        load(fleet)
    else:
        after(fleet, 1, apt(installed=[("libcurl", "3-1", "curl"), ("curl", "1-1")]))
    assert proof(fleet) == []


def test_a_binary_that_stays_behind_does_not_date_the_restart_for_a_later_fix(fleet):
    after(fleet, 0, binaries("1-1", libcurl=("1-1", "2-1"), curl=("1-1", "2-1")), restarts())
    after(fleet, 0.5, binaries("2-1", curl=("1-1", "2-1")), restarts("a.service"))
    after(fleet, 0.5, binaries("2-1", curl=("1-1", "2-1")), restarts())
    after(fleet, 59, binaries("2-1", libcurl=("2-1", "3-1"), curl=("1-1", "3-1")), restarts())
    after(fleet, 1, binaries("3-1", curl=("1-1", "3-1")), restarts("a.service", old="2-1"))
    assert deadlines(fleet)["a.service"] == (60, 90)


@pytest.mark.parametrize(
    "due",
    [
        restarts("a.service"),
        checker(update("db", "16", "17", type="image", priority="critical"), name="docker"),
    ],
    ids=["a service", "a moving tag"],
)
def test_the_same_words_on_another_occasion_have_a_deadline_of_their_own(fleet, due):
    after(fleet, 0, NEW, due)
    after(fleet, 1, NEW, checker(name=due["name"]))
    after(fleet, 1, NEW, due)
    assert [since for since, _ in deadlines(fleet).values()] == [2]


def test_switching_the_check_for_restarts_off_is_no_restart(fleet):
    know_the_flaw(fleet)
    after(fleet, 0, PENDING, restarts())
    after(fleet, 1, NEW, restarts("a.service"))
    after(fleet, 1, NEW)
    assert (proof(fleet), deadlines(fleet)) == ([], {})
    after(fleet, 1, NEW, restarts("a.service"))
    assert deadlines(fleet) == {"curl": (0, 30), "a.service": (3, 33)}
    after(fleet, 1, NEW, restarts())
    assert proof(fleet, package="curl") == [([FLAW], 4, True)]


def test_switching_the_inventory_off_is_no_reboot(fleet):
    def kernels(newest, *updates):
        running = "linux-image-6.1.0-1-amd64", "1-1", "linux", "", "kernel,running"
        names = "linux-image-amd64", f"linux-image-6.1.0-{newest[0]}-amd64"
        return apt(*updates, installed=[running, *((name, newest, "linux", "", "kernel") for name in names)])

    load(fleet, debian=[feeds.debian(FLAW, "linux", "3-1")])
    after(fleet, 0, kernels("1-1", deb("linux-image-amd64", "1-1", "3-1", "linux", type="security")))
    after(fleet, 1, kernels("3-1"))
    assert deadlines(fleet) == {"linux": (0, 30)}
    after(fleet, 1, checker())
    assert proof(fleet) == []


def test_a_project_that_is_dropped_is_not_patched_although_another_is_unread(fleet):
    offered = update("lodash", "1.0.0", "3.0.0", ecosystem="npm", source="/srv/a", type="security")
    unread = {"name": "npm", "not_inventoried": ["/srv/b (no lock file)"]}
    tree = inventory("npm", ("lodash", "1.0.0"), sources=["/srv/a"])
    after(fleet, 0, checker(offered, inventory=[tree], **unread))
    after(fleet, 1, checker(inventory=[], **unread))
    assert (proof(fleet), deadlines(fleet)) == ([], {})


@pytest.mark.parametrize("retired", [False, True])
def test_a_proof_that_was_put_off_is_written_without_a_change_on_the_host(fleet, retired):
    failing = checker(name="restart", error="It took too long.")
    after(fleet, 0, PENDING, failing)
    after(fleet, 1, NEW, failing)
    assert proof(fleet) == []
    if retired:
        fleet.change(retire_machine, 1, fleet.now)
        load(fleet)
    else:
        after(fleet, 3, NEW, failing)
    assert proof(fleet) == [([], 1, True)]


@pytest.mark.parametrize("listing", [apt, checker])
def test_installing_a_later_version_than_was_offered_meets_the_deadline(fleet, listing):
    after(fleet, 0, listing(fix("curl", "1-1", "2-1")))
    after(fleet, 20, listing(fix("curl", "3-1", "4-1")))
    assert (deadlines(fleet), proof(fleet)) == ({"curl": (20, 50)}, [([], 20, True)])


@pytest.mark.parametrize(
    ("first", "between", "gap", "since"),
    [(PENDING, OLD, 40, 0), (OLD, checker(), 40, 0), (PENDING, NEW, 1, 0), (PENDING, NEW, 40, 41)],
    ids=["not offered", "no inventory", "rolled back", "reinstalled"],
)
def test_a_version_that_comes_back_keeps_its_deadline(fleet, first, between, gap, since):
    if first is OLD:
        know_the_flaw(fleet)
    after(fleet, 0, first)
    after(fleet, 1, between)
    after(fleet, gap, first)
    assert deadlines(fleet) == {"curl": (since, since + 30)}


def test_an_old_library_keeps_its_deadline_in_another_service(fleet):
    know_the_flaw(fleet)
    after(fleet, 0, NEW, restarts("a.service"))
    after(fleet, 20, NEW, restarts("b.service"))
    assert deadlines(fleet)["curl"] == (0, 30) and proof(fleet, package="curl") == []


def test_a_clone_that_is_a_step_ahead_gives_the_other_no_new_deadline(fleet):
    one = Host(fleet, update("x", "1", "2", type="security"))
    one.run(after_hours=0)
    other = one.copy(update("x", "2", "3", type="security"))
    for host in (other, one) * 3:
        host.run()
    assert fleet.machines()[0]["cloned"] and deadlines(fleet) == {"x": (0, 30)}


@with_and_without_lag
def test_a_newer_offer_does_not_postpone_an_exploited_fix(fleet, lags):
    know_the_flaw(fleet)
    load(fleet, kev=feeds.kev(FLAW))
    with matching(fleet, lags):
        after(fleet, 0, PENDING)
        after(fleet, 6, apt(fix("curl", "1-1", "4-1")))
    load(fleet)
    assert deadlines(fleet) == {"curl": (0, 7)}


@pytest.mark.parametrize(("installed", "since"), [("3-1", 41), ("2-1", 0)])
def test_a_new_flaw_has_its_own_deadline_once_the_old_one_is_gone_from_an_update(fleet, installed, since):
    know_the_flaw(fleet)
    for version in "1-1", installed:
        after(fleet, 0, apt(deb("libcurl", version, "9-1", "curl")))
        fleet.wait(days=1)
    fleet.wait(days=39)
    load(fleet, debian=[feeds.debian(FLAW, "curl", "3-1"), feeds.debian(OTHER, "curl", "9-1")])
    assert deadlines(fleet) == {"curl": (since, since + 30)}


def test_a_record_that_is_withdrawn_takes_its_deadline_with_it(fleet):
    know_the_flaw(fleet)
    after(fleet, 0, apt(deb("libcurl", "1-1", "3-1", "curl")))
    load(fleet, debian=[feeds.debian(OTHER, "zlib", "3-1")])
    fleet.wait(days=41)
    load(fleet, debian=[feeds.debian(OTHER, "curl", "3-1")])
    assert deadlines(fleet) == {"curl": (41, 71)}


def test_a_feed_that_comes_while_the_clock_is_ahead_postpones_nothing(fleet):
    upkeep, receiver = Upkeep(), fleet.app.state.receiver
    after(fleet, 0, OLD)
    upkeep.tick(receiver)
    fleet.wait(days=365)
    upkeep.tick(receiver)
    know_the_flaw(fleet)
    fleet.wait(days=-365)
    upkeep.tick(receiver)
    assert deadlines(fleet) == {"curl": (0, 30)}


def test_both_queries_call_it_late_once_a_hosts_clock_turns_out_to_have_stood_still(fleet):
    host = Host(fleet, update("x", "1", "2", type="security"))
    host.run()
    fleet.wait(days=40)
    host.clock_error, host.updates = -timedelta(days=40), ()
    host.run(3)
    assert rows(fleet, "patched", "on_time") == [False]
    assert set(rows(fleet, "time_to_patch", "on_time_share")) == {None, 0}


def test_a_fix_that_a_machine_is_no_longer_offered_is_not_told_as_resolved(fleet, monkeypatch):
    inbox = Inbox(fleet, monkeypatch)
    for name in "ab":
        after(fleet, 0, PENDING, hostname=name)
    inbox.read()
    after(fleet, 0, NEW, hostname="a")
    after(fleet, 0, OLD, hostname="b")
    assert inbox.titles() == []
    after(fleet, 0.1, PENDING, hostname="b")
    after(fleet, 0.1, NEW, hostname="b")
    assert inbox.titles() == ["Resolved: curl 3-1"]
