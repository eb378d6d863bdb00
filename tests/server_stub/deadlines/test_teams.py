"""Who hears what: teams, fixes that install themselves, broken updaters and missed deadlines."""

from datetime import timedelta

import pytest

from server_stub.alerts.audience import read_entry
from server_stub.alerts.digest import Digest
from server_stub.fleet.dates import check_clock
from tests.lab.alerts import Inbox, Teams
from tests.lab.deadlines import EXPLOITED, deadlines, fix, restart, send, set_aside
from tests.lab.fleet import checker, iso
from tests.lab.pages import Visitor, text_of


@pytest.mark.parametrize(
    ("entry", "tags", "url"),
    [
        ("web,edge=ntfys://h/t?a=b", "edge,web", "ntfys://h/t?a=b"),
        ("ntfys://h/t?a=b&c=https://d", "", "ntfys://h/t?a=b&c=https://d"),
        ("env:prod,role=web=json://u:p=q@h", "env:prod,role=web", "json://u:p=q@h"),
        ("no=scheme", "", "no=scheme"),
    ],
)
def test_an_entry_may_start_with_tags(entry, tags, url):
    assert read_entry(entry) == (tags, url)


def test_each_team_hears_of_its_machines_once_even_if_another_heard_first(fleet, monkeypatch):
    teams = Teams(fleet, monkeypatch)
    send(fleet, fix("nghttp2"), hostname="web-01", tags=["edge"])
    first = [f"Exploited: {EXPLOITED} on web-01; New security updates on web-01"]
    assert teams.titles() == {"web": first, "all": first}
    send(fleet, fix("nghttp2"), hostname="db-01", tags=["db"])
    assert teams.titles() == {"db": [first[0].replace("web-01", "db-01")]}
    teams.restart()
    send(fleet, hostname="web-01", tags=["edge"])
    assert teams.titles() == {"web": ["Resolved: nghttp2 2-1"]}
    teams.listen(30, lambda: send(fleet, hostname="web-01", tags=["edge"]))
    told = teams.read()
    assert "No report from db-01" in told["db"][0] and "web" not in told


def test_each_team_has_a_digest_of_its_own(fleet, monkeypatch):
    for role, package in ("web", "openssl"), ("db", "tzdata"):
        send(fleet, fix(package), hostname=f"{role}-01", tags=[role])
    told = Teams(fleet, monkeypatch, digest=Digest.DAILY).read()
    digests = {team: next(one for one in some if one.startswith("Digest")) for team, some in told.items()}
    assert {team: ("openssl" in text, "db-01" in text) for team, text in digests.items()} == {
        "web": (True, False),
        "db": (False, True),
        "all": (True, True),
    }


def updater(fleet, hours=18, **fields):
    return {
        "automatic_updates": {
            "enabled": True,
            "next_run_at": iso(fleet.now + timedelta(hours=hours)),
            **fields,
        }
    }


def test_a_fix_that_installs_itself_is_never_told(fleet, monkeypatch):
    inbox, state = Inbox(fleet, monkeypatch), updater(fleet)
    inbox.listen(18, lambda: send(fleet, fix("tzdata", automatic=True), **state))
    inbox.listen(48, lambda: send(fleet, **updater(fleet)))
    assert inbox.unread() == []


@pytest.mark.parametrize("urgent", [fix("nghttp2"), fix("sudo", priority="critical")])
def test_unless_it_is_exploited_or_critical(fleet, monkeypatch, urgent):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, {**urgent, "automatic": True}, **updater(fleet))
    assert "New security updates on web-01" in inbox.titles()[0]


def test_or_one_machine_will_not_install_it(fleet, monkeypatch):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, fix("tzdata", automatic=True), **updater(fleet))
    send(fleet, fix("tzdata"), hostname="web-02", update_hint="apt upgrade")
    [alert] = inbox.read()
    assert alert.startswith("New security updates on 2 machines\n")
    assert "Automatic updates will see to all but web-02.\nTo update web-02:" in alert


@pytest.mark.parametrize(("hours", "succeeded"), [(20, False), (2, True)])
def test_or_it_is_still_there_after_that_run(fleet, monkeypatch, hours, succeeded):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, fix("tzdata", automatic=True), **updater(fleet))
    assert inbox.read() == []
    fleet.wait(hours=hours)
    success = {"last_success_at": iso(fleet.now)} if succeeded else {}
    send(fleet, fix("tzdata", automatic=True), **updater(fleet, **success))
    assert inbox.titles() == ["New security updates on web-01"]


def test_a_broken_updater_is_told_once_with_its_cause_and_shows(fleet, monkeypatch):
    inbox, reader, cause = Inbox(fleet, monkeypatch), Visitor(fleet, fleet.reader), "dpkg was interrupted."
    inbox.listen(72, lambda: send(fleet, **updater(fleet, failure=cause)))
    [alert] = inbox.unread()
    assert alert.startswith("Automatic updates fail on web-01") and cause in alert
    send(fleet, error="No mirror.", also=[checker(name="snap", **updater(fleet))])
    assert "web-01" in reader.html("/?status=updater_broken")
    send(fleet, **updater(fleet, failure=cause))
    assert "Updater fails 1" in text_of(reader.html("/")) and cause in reader.html("/machines/1")
    inbox.listen(12, lambda: send(fleet, automatic_updates={"enabled": False}))
    [alert] = inbox.unread()
    assert alert.startswith("Automatic updates no longer fail on web-01") and "or is turned off" in alert
    assert "Updater fails" not in reader.html("/")


def test_a_missed_deadline_is_told_once_in_the_follow_up(fleet, monkeypatch):
    def reports():
        send(fleet, fix("nghttp2"), hostname="web-01", tags=["web"])
        send(fleet, hostname="db-01", tags=["db"])

    teams = Teams(fleet, monkeypatch)
    reports()
    teams.read()
    teams.listen(24 * 10, reports)
    assert teams.titles() == {team: ["Overdue: nghttp2 on web-01"] for team in ("web", "all")}


@pytest.mark.parametrize("known", [True, False])
def test_a_missed_deadline_is_not_told_again_when_only_a_restart_is_left(fleet, monkeypatch, known):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, fix("openssl"))
    fleet.wait(days=31)
    send(fleet, fix("openssl"))
    assert "Overdue: openssl on web-01" in inbox.titles()[0]
    send(fleet, also=[checker(name="restart", error="It took too long.")])
    inbox.window()
    inbox.listen(30, lambda: send(fleet, also=[restart(known=known)]))
    assert deadlines(fleet) and not any("Overdue" in message for message in inbox.unread())


def test_a_deadline_that_a_restart_misses_is_told(fleet, monkeypatch):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, fix("openssl"))
    for days in 20, 11:
        fleet.wait(days=days)
        send(fleet, also=[restart(known=False)])
    assert "Overdue: nginx.service on web-01" in inbox.titles()[0]


@pytest.mark.parametrize("hosts_agree", [False, True])
def test_a_clock_that_jumps_ahead_of_the_hosts_ends_no_deadline_or_exception(fleet, monkeypatch, hosts_agree):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, fix("openssl"), fix("tzdata"))
    set_aside(fleet, days=30, package="tzdata")
    inbox.read()
    check_clock(fleet.database, fleet.now)
    fleet.wait(days=32)
    if hosts_agree:
        send(fleet, fix("openssl"), fix("tzdata"))
    told = "".join(inbox.titles())
    assert ("Overdue" in told, "has ended" in told) == (hosts_agree, hosts_agree)


@pytest.mark.parametrize("days", [365, -365])
def test_a_missed_deadline_is_not_told_again_after_a_step_of_the_clock(fleet, monkeypatch, days):
    inbox = Inbox(fleet, monkeypatch)
    send(fleet, fix("nghttp2"))
    check_clock(fleet.database, fleet.wait(days=6, hours=23))
    fleet.wait(hours=2)
    send(fleet, fix("nghttp2"))
    assert "Overdue" in inbox.titles()[0]
    for step in days, -days:
        check_clock(fleet.database, fleet.wait(days=step))
        inbox.listen(18)
    assert not any("Overdue" in message for message in inbox.unread())


def test_a_tag_that_no_machine_has_is_logged_once(fleet, monkeypatch, caplog):
    send(fleet, tags=["web", "db"])
    Teams(fleet, monkeypatch).read()
    assert [line for line in caplog.messages if "tag" in line] == [
        "No machine has the tag 'edge' of UPDATE_RECEIVER_NOTIFY yet."
    ]


def test_an_updaters_daily_times_are_kept_and_are_no_change_in_history(fleet):
    for _ in range(3):
        fleet.wait(days=1)
        send(fleet, **(state := updater(fleet, last_success_at=iso(fleet.now))))
    assert fleet.get("/api/v1/machines/1")["report"]["checkers"][0].items() >= state.items()
    assert "Only details changed" not in Visitor(fleet, fleet.reader).html("/machines/1")


def test_each_projects_missed_deadline_is_told(fleet, monkeypatch):
    inbox, pending = Inbox(fleet, monkeypatch), []
    for folder in "/srv/a", "/srv/b":
        pending.append(fix("lodash", priority="critical", source=folder))
        inbox.listen(24 * 8, lambda: send(fleet, *pending), step=12)
        assert inbox.titles()[-1] == "Overdue: lodash on web-01"
