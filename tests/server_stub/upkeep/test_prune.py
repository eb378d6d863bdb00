import threading
from datetime import timedelta

import pytest
from sqlalchemy import event

from server_stub.clock import system_clock
from server_stub.store.locks import alone
from server_stub.store.settings import Settings, save_settings
from server_stub.store.tables import bodies, findings, reports
from server_stub.upkeep.prune import prune
from tests.lab.fleet import START, checker, update
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import wait_for


def live(fleet, days, hostname="web-01"):
    """`days` maps each day after START to the names that are pending on it."""
    for day, names in days.items():
        fleet.now = START + timedelta(days=day)
        fleet.send(checker(*map(update, names)), hostname=hostname)


def day_of(time):
    return time and (time - START).days


def test_what_the_kept_period_needs_stays(fleet):
    live(fleet, {0: "ab", 1: "abc", 2: "ac", 5: "acd", 20: "ab", 21: "ab"})
    assert prune(fleet.database, START + timedelta(days=100)) == {"reports": 3, "updates": 1}
    assert [day_of(row.dated_at) for row in fleet.rows(reports)] == [5, 20, 21]
    rows = [(row.name, day_of(row.first_seen_at), day_of(row.resolved_at)) for row in fleet.rows(findings)]
    assert rows == [("a", 0, None), ("c", 1, 20), ("d", 5, 20), ("b", 20, None)]
    assert {row.id for row in fleet.rows(bodies)} == {row.body_id for row in fleet.rows(reports)}
    assert not prune(fleet.database, START + timedelta(days=100))


def test_the_current_report_stays_however_old(fleet):
    for name in "abc":
        current = fleet.send(checker(update(name)))
    prune(fleet.database, fleet.wait(days=1000))
    assert [row.id for row in fleet.rows(reports)] == [current["report_id"]]
    assert fleet.get("/api/v1/machines/1")["report"]["checkers"][0]["updates"] == [update("c")]


def test_a_pruned_body_can_come_again(fleet):
    live(fleet, {0: "a", 1: "b"})
    prune(fleet.database, fleet.wait(days=100))
    receipt = fleet.send(checker(update("a")))
    assert fleet.get(f"/api/v1/reports/{receipt['report_id']}")["checkers"][0]["updates"] == [update("a")]


def test_it_works_in_small_transactions_and_can_stop_between_them(fleet, monkeypatch):
    monkeypatch.setattr("server_stub.upkeep.prune._ROWS_AT_ONCE", 3)
    monkeypatch.setattr("server_stub.upkeep.prune._MACHINES_AT_ONCE", 2)
    for hostname in "abc":
        live(fleet, dict.fromkeys(range(7), ""), hostname)
    stopping, commits = threading.Event(), []
    stopping.set()
    assert prune(fleet.database, fleet.wait(days=100), stopping) == {"reports": 3}
    event.listen(fleet.database.engine, "commit", lambda _: commits.append(threading.current_thread()))
    assert prune(fleet.database, fleet.now) == {"reports": 15}
    assert commits.count(threading.current_thread()) == 5


def test_one_process_prunes_at_a_time(fleet):
    live(fleet, {0: "", 1: ""})
    with alone(fleet.database, "prune"):
        assert prune(fleet.database, fleet.wait(days=100)) is None
    assert len(fleet.rows(reports)) == 2


@pytest.mark.system
def test_the_command_and_the_service_follow_keep(db, fleet, command, tmp_path):
    for age in 30, 20, 9, 8, 1:
        fleet.now = system_clock() - timedelta(days=age)
        fleet.send()
    command("prune")
    assert len(fleet.rows(reports)) == 5
    fleet.change(save_settings, Settings(keep=timedelta(days=15)))
    command("prune")
    assert len(fleet.rows(reports)) == 4
    fleet.now = system_clock()
    for _ in range(2):
        fleet.send(hostname="wrong-clock", timestamp=fleet.now - timedelta(days=200))
    with ReceiverProcess(tmp_path, "--keep", "7d", db=db) as receiver:
        wait_for(lambda: "Pruned reports: 2," in receiver.log.read_text(), "the service to prune")
    assert [row.id for row in fleet.rows(reports)] == [4, 5, 6, 7]
    command("prune")
    assert [row.id for row in fleet.rows(reports)] == [4, 5, 7]
