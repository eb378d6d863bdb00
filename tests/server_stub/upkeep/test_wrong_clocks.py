"""No wrong clock, the receiver's or a host's, does harm once it is right again."""

import subprocess
from datetime import timedelta

import pytest

from server_stub.clock import system_clock
from server_stub.store.settings import Settings, save_settings
from server_stub.store.tables import findings, machines, reports
from server_stub.upkeep.job import Upkeep
from server_stub.upkeep.prune import prune
from tests.lab.fleet import START, checker, iso, update
from tests.lab.pages import Visitor
from tests.lab.receiver import ReceiverProcess
from tests.lab.runs import Host, patches, query
from tests.lab.tools import need, wait_for

pytestmark = pytest.mark.system

DAY = timedelta(days=1)
YEAR = 365 * DAY


def upkeep(fleet):
    Upkeep().tick(fleet.app.state.receiver)


def live(fleet, days, *hosts):
    for _ in range(days):
        fleet.wait(days=1)
        upkeep(fleet)
        for host in hosts:
            host.run(after_hours=0)


def statuses(fleet):
    return {one["hostname"]: one["status"] for one in fleet.machines()}


@pytest.fixture
def forgetting(fleet):
    fleet.change(save_settings, Settings(keep=20 * DAY, forget_after=10 * DAY))
    upkeep(fleet)


@pytest.mark.parametrize("error", [YEAR, -YEAR, 30 * DAY, -3 * DAY])
@pytest.mark.parametrize("hosts_share_it", [False, True])
def test_a_day_on_a_wrong_clock_loses_and_skews_nothing(fleet, forgetting, error, hosts_share_it):
    web, new = Host(fleet, update()), Host(fleet, update(priority="high"), hostname="new")
    quiet, dies = Host(fleet, hostname="quiet"), Host(fleet, hostname="dies")
    live(fleet, 5, web, quiet, dies)
    history = fleet.rows(reports)

    fleet.now += error
    upkeep(fleet)
    for host in web, new, dies:
        host.clock_error = timedelta(0) if hosts_share_it else -error
    live(fleet, 1, web, new, dies)
    upkeep(fleet)
    fleet.now -= error
    upkeep(fleet)

    assert set(history) <= set(fleet.rows(reports)) and len(fleet.machines()) == 4
    web.clock_error = new.clock_error = timedelta(0)
    live(fleet, 1, web, new, quiet)
    web.updates = new.updates = ()
    live(fleet, 1, web, new, quiet)
    assert statuses(fleet) == {"dies": "stale", "new": "ok", "quiet": "ok", "web-01": "ok"}
    assert patches(fleet) == {"normal": (1, 7), "high": (1, 2)}
    assert max(row.dated_at for row in fleet.rows(reports)) == fleet.now
    assert query(fleet, "status_trend", "days=2")[0]["updates"] == 2

    live(fleet, 18, web, new, quiet)
    assert list(statuses(fleet)) == ["new", "quiet", "web-01"]
    assert fleet.rows(reports)[0].dated_at >= fleet.now - 21 * DAY


def test_a_corrected_arrival_does_not_make_a_right_host_look_behind(fleet):
    host = Host(fleet)
    upkeep(fleet)
    host.run()
    fleet.now += YEAR
    upkeep(fleet)
    host.clock_error = -YEAR
    host.run()
    fleet.now += timedelta(hours=5) - YEAR
    upkeep(fleet)
    host.clock_error = timedelta(0)
    host.run()
    rows = fleet.rows(reports)
    assert len(rows) == 3 and all(row.dated_at == row.received_at == row.timestamp for row in rows)


def test_a_report_from_the_future_is_stale_and_the_next_one_is_not_pinned(fleet):
    visitor = Visitor(fleet, fleet.reader)
    fleet.send()
    fleet.now = START + YEAR
    fleet.send(checker(update()))
    assert 'machines{status="updates"} 1.0' in fleet.ask("/metrics").text
    fleet.now = START + DAY
    assert statuses(fleet) == {"web-01": "stale"} and visitor.names("/?status=stale") == ["web-01"]
    assert "clock was wrong" in visitor.text("/machines/1")
    fleet.send(checker(update()))
    fleet.wait(days=2)
    fleet.send()
    assert patches(fleet) == {"normal": (1, 2)}


def test_the_current_report_outlives_a_late_one_that_was_moved_to_its_date(fleet):
    upkeep(fleet)
    fleet.now += YEAR
    host = Host(fleet)
    host.run()
    late = host.check()
    host.run()
    host.send(late)
    fleet.now = START
    upkeep(fleet)
    assert prune(fleet.database, START + YEAR)["reports"] == 1
    assert fleet.get("/api/v1/machines/1")["report"]["id"] == 2


def test_after_a_real_outage_machines_get_a_week_to_report(fleet, forgetting):
    back, gone = Host(fleet, hostname="back"), Host(fleet, hostname="gone")
    live(fleet, 2, back, gone)
    fleet.wait(days=60)
    live(fleet, 7, back)
    assert (len(fleet.rows(machines)), len(fleet.rows(reports))) == (2, 11)
    live(fleet, 1, back)
    assert (list(statuses(fleet)), len(fleet.rows(reports))) == (["back"], 9)


def test_sessions_and_tokens_keep_their_lifetimes(fleet):
    upkeep(fleet)
    before = Visitor(fleet, fleet.reader)
    fleet.now = START + YEAR
    during, reader = Visitor(fleet, fleet.reader), fleet.reader
    fleet.reader = fleet.token("short", "read", 2 * DAY)
    fleet.now = START
    upkeep(fleet)
    assert (before.signed_in, during.signed_in) == (True, False)
    assert fleet.ask("/api/v1/machines").status_code == 200
    fleet.wait(days=2)
    assert fleet.ask("/api/v1/machines").status_code == 401 and Visitor(fleet, reader).signed_in


@pytest.mark.parametrize("error", [YEAR, -YEAR, -3 * DAY, -56 * YEAR])
@pytest.mark.parametrize(("right_before", "wrong_for"), [(0, 1), (0, 3), (2, 3)])
def test_a_hosts_wrong_clock_skews_no_patch_time(fleet, error, right_before, wrong_for):
    host, visitor = Host(fleet), Visitor(fleet, fleet.reader)
    host.run(right_before, after_hours=24)
    host.updates, host.clock_error = (update(),), error
    host.run(wrong_for, after_hours=24)
    visitor.html("/")  # so that the totals have seen the wrong dates
    host.updates, host.clock_error = (), timedelta(0)
    host.run(after_hours=24)
    assert patches(fleet) == {"normal": (1, wrong_for)}
    assert not any(day["stale"] for day in query(fleet, "status_trend"))
    assert " 1 stale" not in visitor.html("/")


def test_an_agent_without_run_ids_whose_clock_stays_behind(fleet):
    for updates in [update()], [update()], []:
        fleet.send(checker(*updates), timestamp=fleet.wait(days=1) - 40 * DAY)
    [row] = fleet.rows(findings)
    assert (row.first_seen_at, row.resolved_at) == (START + DAY, START + 3 * DAY)


def test_a_backlog_that_is_cut_short_keeps_its_dates(fleet):
    host = Host(fleet)
    backlog = [host.check(24) for _ in range(6)]
    host.send(*backlog[:3])
    host.send(*backlog[3:], host.check())
    assert all(row.dated_at == row.timestamp for row in fleet.rows(reports))


def test_an_old_report_that_has_just_arrived_shows_both_times(fleet, command):
    fleet.now = system_clock()
    fleet.send(timestamp=fleet.now - 20 * DAY)
    fleet.send(hostname="prompt")
    visitor, [_, machine] = Visitor(fleet, fleet.reader), fleet.machines()
    assert (machine["status"], machine["checked_at"]) == ("ok", iso(fleet.now - 20 * DAY))
    prompt, old = visitor.rows("/")
    assert old.endswith("0 seconds ago checked 20 days ago") and "checked" not in prompt
    assert "Last report 0 seconds ago Checked, by its clock 20 days ago" in visitor.text("/machines/1")
    assert command("status").count("ago, checked 20 days ago") == 1


def test_a_real_receiver_started_a_year_ahead_deletes_only_what_was_due_before(db, fleet, tmp_path):
    need("faketime")
    preload = subprocess.check_output(["faketime", "now", "printenv", "LD_PRELOAD"], text=True).strip()
    ahead = {"LD_PRELOAD": preload, "FAKETIME": "+365d"}
    for age, hostname in (50, "gone"), (3, "web-01"), (2, "web-01"), (0, "web-01"):
        fleet.now = system_clock() - age * DAY
        fleet.send(hostname=hostname)
    with ReceiverProcess(tmp_path, "--forget-after", "30d", db=db, **ahead) as receiver:
        wait_for(lambda: "Forgot gone" in receiver.log.read_text(), "the upkeep")
    assert "The clock has jumped" in receiver.log.read_text()
    assert len(fleet.rows(reports)) == 3
