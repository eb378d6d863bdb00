"""Two machines under one name, and what only looks like it."""

import json
from datetime import timedelta

import pytest

from server_stub.clock import system_clock
from server_stub.store.tables import findings
from server_stub.web.badge import count_machines
from tests.lab.fleet import checker, iso, update
from tests.lab.pages import Visitor
from tests.lab.runs import Host, patches, query

FIX = update("openssl", type="security", priority="critical")
YEAR = timedelta(days=365)


def cloned(fleet):
    return fleet.machines("q=web-01")[0]["cloned"]


def pending(fleet):
    return [(row["name"], row["first_seen_at"]) for row in query(fleet, "pending_updates")]


def take_turns(hosts, rounds=3):
    for host in hosts * rounds:
        host.run(after_hours=2)


def test_a_clone_is_nowhere_plain_green(fleet, command):
    fleet.now = system_clock() - timedelta(hours=30)
    take_turns([Host(fleet, FIX), Host(fleet)], rounds=7)
    [machine] = fleet.machines()
    assert (machine["status"], machine["cloned"]) == ("ok", True)
    visitor = Visitor(fleet, fleet.reader)
    assert visitor.rows("/")[0].startswith("Cloned web-01")
    assert (visitor.names("/?status=ok"), visitor.names("/?status=cloned")) == ([], ["web-01"])
    page = visitor.text("/machines/1")
    assert "a hostname of its own" in page and "openssl" in page
    assert "OK" not in page and "Resolved" not in page
    assert "ok, cloned" in command("status") and "1 machine: 1 cloned" in command("status")
    assert json.loads(command("status --json"))["items"][0]["cloned"] is True
    metrics = fleet.ask("/metrics").text
    assert 'machines{status="ok"} 0.0' in metrics and 'machine_cloned{hostname="web-01"} 1.0' in metrics
    assert fleet.change(count_machines, None, fleet.now) == {"cloned": 1}
    assert query(fleet, "machine_status", f"end_date={iso(fleet.now - timedelta(hours=3))}")[0]["cloned"]
    assert fleet.get("/api/v1/updates")["items"][0]["machines"][0]["cloned"] is True
    days = query(fleet, "status_trend", "days=3")
    assert (sum(day["ok"] for day in days), days[-1]["cloned"]) == (0, 1)


@pytest.mark.parametrize("order", ["FC", "CF", "FCC", "CFF", "CFCF"])
@pytest.mark.parametrize("one_state", [False, True])
def test_their_turns_count_as_no_patch(fleet, order, one_state):
    template = Host(fleet)
    if one_state:
        template.run()
    first_seen = fleet.now + timedelta(hours=2 * (order.index("F") + 1))
    take_turns([template.copy(*[FIX] * (kind == "F")) for kind in order])
    assert cloned(fleet) and patches(fleet) == {}
    assert pending(fleet) == [("openssl", iso(first_seen))]


def test_a_patch_from_before_the_clone_still_counts(fleet):
    host = Host(fleet, update())
    host.run()
    host.updates = ()
    host.run()
    take_turns([host.copy(FIX), host])
    assert patches(fleet) == {"normal": (1, 0.25)}


def test_a_slow_clone_stays_flagged_between_its_reports(fleet):
    quick, slow, flags = Host(fleet, update()), Host(fleet, FIX), []
    for _ in range(4):
        slow.run()
        for _ in range(12):
            quick.run()
            flags.append(cloned(fleet))
    assert flags == [False] * 12 + [True] * 36
    assert patches(fleet) == {}


@pytest.mark.parametrize("error", [YEAR, -YEAR])
def test_a_clone_with_a_wrong_clock_and_an_unknown_past_is_noticed(fleet, error):
    hosts = [Host(fleet, FIX), Host(fleet, clock_error=error)]
    for host in hosts:
        host.check()
    take_turns(hosts)
    assert cloned(fleet)


def test_an_outage_of_the_receiver_does_not_end_the_flag(fleet):
    one, other = Host(fleet, FIX), Host(fleet)
    take_turns([one, other])
    other.send(*[other.check() for _ in range(12)])
    assert cloned(fleet)


def test_the_flag_ends_after_the_remedy_and_that_is_no_patch(fleet):
    stays, renamed = Host(fleet, update()), Host(fleet, FIX)
    take_turns([stays, renamed])
    since = dict(pending(fleet))["curl"]
    stays.run(4)
    assert cloned(fleet) and len(fleet.get("/api/v1/updates")["items"]) == 2
    stays.run(2)
    assert not cloned(fleet) and len(fleet.get("/api/v1/updates")["items"]) == 1
    assert (pending(fleet), patches(fleet)) == ([("curl", since)], {})
    stays.updates = ()
    stays.run()
    assert list(patches(fleet)) == ["normal"]


def reinstalls(host):
    for _ in range(3):
        host.last_run = None
        host.run(2)


def is_restored_again_and_again(host):
    for _ in range(3):
        host.copy().run(2)


def goes_back_to_its_disk_from_before_a_reinstall(host):
    Host(host.fleet).run(2)
    host.run(2)


def loses_reports(host):
    for _ in range(3):
        host.check()
        host.run()


def is_replayed(host):
    sent = [host.check() for _ in range(3)]
    host.send(*sent)
    for _ in range(3):
        host.send(*sent[:2])
        host.run()


def runs_an_older_agent_in_between(host):
    for _ in range(3):
        host.fleet.send(checker())
        host.run()


def cannot_keep_its_state(host):
    for _ in range(4):
        host.copy().run()


@pytest.mark.parametrize(
    "story",
    [
        reinstalls,
        is_restored_again_and_again,
        goes_back_to_its_disk_from_before_a_reinstall,
        loses_reports,
        is_replayed,
        runs_an_older_agent_in_between,
        cannot_keep_its_state,
    ],
)
def test_one_machine_is_no_clone_when_it(fleet, story):
    host = Host(fleet)
    host.run(2)
    story(host)
    assert not any(row["cloned"] for row in query(fleet, "machine_status")) and not cloned(fleet)


@pytest.mark.parametrize("held_up", [1, 2, 4])
def test_reports_that_arrive_after_newer_ones_go_into_history_and_change_nothing(fleet, held_up):
    host, visitor = Host(fleet, FIX), Visitor(fleet, fleet.reader)
    host.run()
    late = [host.check() for _ in range(held_up)]
    host.updates = (update(),)
    host.run()
    rows, machines = fleet.rows(findings), fleet.machines()
    fleet.wait(hours=6)
    host.send(*late)
    assert (fleet.rows(findings), fleet.machines()) == (rows, machines)
    assert visitor.rows("/")[0].startswith("Updates")
    host.run(2)
    history = fleet.get("/api/v1/machines/1/reports")["items"]
    assert [one["has_security"] for one in history] == [False] * 3 + [True] * (held_up + 1)
    assert not cloned(fleet) and fleet.rows(findings) == rows


def test_another_agents_constant_run_id_holds_nothing_back(fleet):
    for updates in [], [FIX]:
        fleet.wait(hours=1)
        fleet.send(checker(*updates), run_id="nightly")
    assert fleet.machines()[0]["status"] == "security"
