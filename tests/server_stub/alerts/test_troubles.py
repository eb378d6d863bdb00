"""Silence, failing checks and clones."""

from datetime import timedelta

import pytest

from server_stub.findings.events import note_troubles
from server_stub.store.tables import machines
from tests.lab.alerts import Alerts
from tests.lab.fleet import checker, update
from tests.lab.runs import Host

BLIND = checker(error="No lists. Run apt update.")


def test_silence_is_told_at_once_and_so_is_a_return(fleet, inbox):
    fleet.send()
    inbox.window()
    inbox.listen(24)
    inbox.tick(minutes=57)
    assert inbox.read() == []
    inbox.tick(minutes=1)
    [alert] = inbox.read()
    assert alert.startswith("No report from web-01\n") and "update-agent doctor" in alert
    inbox.listen(72)
    assert inbox.read() == []
    fleet.send()
    assert inbox.titles() == ["Reporting again: web-01"]


def test_machines_that_are_cut_off_together_make_one_alert(fleet, inbox):
    for number in range(30):
        fleet.send(hostname=f"web-{number}")
        inbox.tick()
        inbox.tick(minutes=1)
    inbox.listen(24)
    for _ in range(70):
        inbox.tick(minutes=1)
    assert inbox.titles() == ["No report from 30 machines"]


def test_silence_counts_only_while_a_receiver_listens(fleet, inbox):
    for hostname in "web-01", "dead":
        fleet.send(hostname=hostname)
    inbox.window()
    inbox.listen(5)
    fleet.wait(days=2)
    inbox.restart()
    assert {machine["status"] for machine in fleet.machines()} == {"stale"}
    inbox.listen(19, fleet.send)
    assert inbox.read() == []
    inbox.listen(1)
    assert inbox.titles() == ["No report from dead"]


def test_two_receivers_count_the_time_once(fleet, inbox):
    fleet.send()
    other = Alerts(fleet, "inbox://")
    for _ in range(12):
        inbox.tick(hours=1)
        other.tick(hours=1)
    assert inbox.read() == []
    other.tick(hours=1)
    assert inbox.titles() == ["No report from web-01"]


@pytest.mark.parametrize("days", [365, -365, 2, -2])
@pytest.mark.parametrize("restarted", [False, True])
def test_a_wrong_clock_blames_nobody_and_stalls_nothing(fleet, inbox, days, restarted):
    def step(by):
        fleet.wait(days=by)
        inbox.restart() if restarted else inbox.tick()

    for hostname in "web-01", "dead":
        fleet.send(hostname=hostname)
    inbox.window()
    step(days)
    fleet.send(checker(update(type="security")))
    inbox.tick()  # opens a window on the wrong clock
    step(-days)
    assert inbox.titles() == ["New security updates on web-01"]
    inbox.listen(30, fleet.send)
    assert inbox.titles() == ["Resolved: curl 1.1", "No report from dead"]


def test_a_stale_host_with_an_always_failing_checker_returns(fleet, inbox):
    fleet.send(BLIND)
    [alert] = inbox.read()
    assert "A check fails on web-01\napt: No lists. Run apt update.\n" in alert
    for _ in range(2):
        inbox.listen(30)
        assert inbox.titles() == ["No report from web-01"]
        fleet.send(BLIND)
        assert inbox.titles() == ["Reporting again: web-01"]


def test_a_check_that_fails_on_every_other_run_is_told_once_as_flapping(fleet, inbox):
    runs = iter([BLIND, checker()] * 20)
    inbox.listen(240, lambda: fleet.send(next(runs)))
    assert inbox.titles() == ["A check fails on web-01", "A check is flapping on web-01"]
    inbox.listen(48, fleet.send)
    assert inbox.titles() == ["A check works again on web-01"]


def test_further_failures_are_told_if_they_last_and_no_more_than_daily(fleet, inbox):
    def others_fail():
        fleet.send(checker(error="Another cause."))
        fleet.send(hostname="once")
        for hostname in "ab":
            fleet.send(BLIND, hostname=hostname)

    fleet.send(BLIND)
    assert len(inbox.read()) == 1
    fleet.send(BLIND, hostname="once")
    inbox.window()
    inbox.listen(18, others_fail)
    assert inbox.read() == []
    inbox.listen(72, others_fail)
    [follow_up] = inbox.read()
    assert "A check fails on a, b\n" in follow_up and "/?status=check_failed\n" in follow_up


def test_clones_make_one_alert_with_the_remedy(fleet, inbox):
    one = Host(fleet, update(type="security"))
    one.run()
    assert inbox.titles() == ["New security updates on web-01"]
    other = one.copy()
    for host in [one, other] * 20:
        host.run(after_hours=3)
        inbox.window()
    told = inbox.read()
    [alert] = [message for message in told if "Two or more machines report as web-01" in message]
    assert "Give each a hostname of its own" in alert
    assert not any("Resolved" in message for message in told[told.index(alert) :])
    assert len(told) <= 3 and fleet.now - fleet.rows(machines)[0].cloned_at > timedelta(days=4)


def test_the_end_of_a_clone_is_no_news(fleet, inbox):
    fleet.send()
    for holding, titles in ({("cloned", ""): ""}, ["Two or more machines report as web-01"]), ({}, []):
        fleet.change(note_troubles, 1, ["cloned"], holding)
        assert inbox.titles() == titles
