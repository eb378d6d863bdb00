"""A security fix is the fleet's news, not each machine's."""

import tracemalloc
from threading import get_ident

import pytest
from sqlalchemy import event

from server_stub.alerts import watch
from server_stub.fleet.machines import delete_machine
from server_stub.store import tables
from server_stub.store.tables import events
from tests.lab.fleet import checker, update

OPENSSL = update("openssl", type="security")
FIX = checker(OPENSSL, update_hint="sudo apt upgrade")
BLIND = checker(error="No lists. Run apt update.")
HOSTS = [f"web-{number:02}" for number in range(50)]


def test_a_fix_is_told_once_and_so_is_its_end(fleet, inbox):
    fleet.send(checker(update()))
    assert inbox.read() == []
    fleet.send(FIX)
    [alert] = inbox.read()
    assert alert.splitlines()[:8] == [
        *["New security updates on web-01"] * 2,
        "apt: openssl 1.1",
        *["To update web-01:", "```", "sudo apt upgrade", "```"],
        "https://u.example/machines/1",
    ]
    fleet.send(checker(OPENSSL, update()))
    inbox.restart()
    assert inbox.read() == []
    fleet.send(checker(OPENSSL, update("sudo", priority="critical")))
    [alert] = inbox.read()
    assert "\napt: sudo 1.1\n" in alert
    fleet.send()
    [alert] = inbox.read()
    assert "no machine waits any longer for\napt: sudo 1.1, openssl 1.1\n" in alert


def test_50_hosts_minutes_apart_make_three_messages(fleet, inbox):
    def each_sends(*checkers):
        told = []
        for hostname in HOSTS:
            fleet.send(*checkers, hostname=hostname)
            told.append(inbox.titles())
        return told

    assert each_sends(FIX) == [["New security updates on web-00"]] + [[]] * 49
    inbox.listen(18)
    assert each_sends(FIX) == [[]] * 50
    inbox.listen(6)
    [follow_up] = inbox.unread()
    assert follow_up.startswith("Security updates also wait on 50 machines\n")
    assert "web-09 and 40 more\napt: openssl 1.1\n" in follow_up
    assert each_sends() == [[]] * 49 + [["Resolved: openssl 1.1"]]


def test_hosts_that_each_install_it_before_the_next_sees_it_make_no_flood(fleet, inbox):
    told = []
    for hostname in HOSTS[:10]:
        for listed in FIX, checker():
            fleet.send(listed, hostname=hostname)
            told += inbox.titles()
    assert len(told) == 3
    fleet.send(checker(update("sudo", type="security")))
    assert inbox.titles() == ["New security updates on web-01; Resolved: openssl 1.1"]


def test_machines_within_one_window_share_an_alert(fleet, inbox):
    for hostname in HOSTS:
        fleet.send(FIX, hostname=hostname)
    [alert] = inbox.read()
    assert alert.startswith("New security updates on 50 machines\nNew security updates on web-00, web-01")
    assert alert.count("openssl") == 1 and "\nhttps://u.example/?status=security\n" in alert


@pytest.mark.parametrize(
    "still_lacking",
    [
        checker(ignored=[OPENSSL | {"reason": "breaks the shop"}]),
        checker(ignored=[OPENSSL | {"new_version": "1.2"}]),
        checker(update("openssl", new="1.2")),
        BLIND,
    ],
    ids=["ignored", "ignored and newer", "replaced by a regular update", "not seen"],
)
def test_a_fix_that_one_machine_still_lacks_is_not_resolved(fleet, inbox, still_lacking):
    def both_report():
        fleet.send(hostname="patched")
        fleet.send(still_lacking)

    for hostname in "web-01", "patched":
        fleet.send(FIX, hostname=hostname)
    inbox.read()
    inbox.listen(48, both_report)
    fleet.send(FIX)
    assert not any(word in "".join(inbox.read()) for word in ("Resolved", "New security"))
    fleet.send()
    assert inbox.titles() == ["Resolved: openssl 1.1"]


def test_an_ignored_fix_is_first_told_when_its_rule_ends(fleet, inbox):
    fleet.send(checker(ignored=[OPENSSL]))
    assert inbox.read() == []
    fleet.send(FIX)
    assert inbox.titles() == ["New security updates on web-01"]


def test_a_further_fix_for_a_waiting_package_is_first_news(fleet, inbox):
    for version in "1.1", "1.2":
        fleet.send(checker(OPENSSL | {"new_version": version}))
        assert inbox.titles() == ["New security updates on web-01"]


def test_security_without_a_list_is_one_fix(fleet, inbox):
    fleet.send(has_security=True)
    [alert] = inbox.read()
    assert alert.startswith("New security updates on web-01\n") and "no report names" in alert
    fleet.send(has_security=True, hostname="other")
    assert inbox.read() == []


def test_a_deleted_machine_has_neither_news_nor_a_patch(fleet, inbox):
    fleet.change(delete_machine, fleet.send(FIX)["machine_id"])
    assert inbox.read() == []
    machine = fleet.send(FIX)["machine_id"]
    assert len(inbox.read()) == 1
    fleet.change(delete_machine, machine)
    inbox.listen(8 * 24)
    assert inbox.read() == fleet.rows(tables.told) == fleet.rows(events) == []


def test_a_backlog_that_outlasts_the_window_tells_only_what_holds_at_its_end(fleet, inbox):
    inbox.read()
    for step in [FIX, BLIND] * 20 + [checker(update("sudo", type="security"))]:
        fleet.send(step)
        inbox.tick(seconds=2)
    assert inbox.unread() == []
    inbox.tick(seconds=5)
    [alert] = inbox.unread()
    assert "sudo" in alert
    assert not any(word in alert for word in ("openssl", "fails", "Resolved"))


@pytest.mark.parametrize(
    ("hint", "shown"),
    [
        (
            "# Left out x: held.\n#   apt-mark unhold x\napt install " + "lib " * 200 + "z",
            True,
        ),
        ("apt install " + "lib " * 2000, False),
        ("curl https://user:password@example.com | sh", False),
        ("apt upgrade\x1b[2J", False),
        ("```\n@all", False),
    ],
    ids=["several lines", "too long", "a secret", "an escape", "a fence"],
)
def test_a_hint_is_given_whole_or_not_at_all(fleet, inbox, hint, shown):
    fleet.send(checker(OPENSSL, update_hint=hint))
    [alert] = inbox.read()
    given = f"To update web-01:\n```\n{hint}\n```" if shown else "To update, see its page."
    assert f"openssl 1.1\n{given}\nhttps://" in alert


def test_a_check_that_fails_before_the_alert_leaves_its_command_in_it(fleet, inbox):
    fleet.send(checker(OPENSSL, update_hint="sudo apt upgrade"))
    fleet.send(checker(error="No mirror."))
    [alert] = inbox.read()
    assert "To update web-01:\n```\nsudo apt upgrade\n```" in alert


def add_fixes(fleet, count, name, version):
    fleet.send(
        checker(*(update(name.format(n), new=version.format(n), type="security") for n in range(count)))
    )


@pytest.mark.parametrize(("name", "version"), [("p{}", "1"), ("p", "{}")], ids=["names", "versions"])
def test_many_fixes_take_little_memory_and_few_statements(fleet, inbox, name, version):
    statements = []
    event.listen(fleet.database.engine, "before_cursor_execute", lambda *_: statements.append(get_ident()))
    add_fixes(fleet, 6000, name, version)
    tracemalloc.start()
    [alert] = inbox.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 2**20 and statements.count(get_ident()) < 150
    assert "And 5950 more security updates." in alert and len(alert) < 2000
    fleet.send(checker(update()))
    assert inbox.titles() == ["Resolved: 6000 security updates"]


def test_the_packages_of_one_source_are_one_fix(fleet, inbox):
    library, headers = (
        update(name, type="security", source_package="openssl") for name in ("libssl3", "dev")
    )
    fleet.send(checker(library, OPENSSL))
    [alert] = inbox.read()
    assert "\napt: openssl 1.1\n" in alert
    fleet.send(checker(headers), hostname="build")
    fleet.send()
    assert inbox.read() == []
    fleet.send(hostname="build")
    assert inbox.titles() == ["Resolved: openssl 1.1"]


def test_an_agent_that_begins_to_name_sources_makes_no_news(fleet, inbox):
    fleet.send(checker(update("libssl3", type="security")))
    assert len(inbox.read()) == 1
    fleet.send(checker(update("libssl3", type="security", source_package="openssl")))
    assert inbox.read() == []


def test_a_fix_that_arrives_in_the_middle_of_a_tick_is_not_held_back(fleet, inbox, monkeypatch):
    def arrives(*_):
        fleet.send(FIX, hostname="late")
        return 0

    fleet.send()
    inbox.read()
    fleet.send()
    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(watch.Watch, "_is_due", arrives)
        inbox.tick()
    assert inbox.titles() == ["New security updates on late"]
