"""A team's allowance of messages. An entry without tags has none."""

import pytest

from server_stub.alerts.job import Alerting
from tests.lab.alerts import BASE_URL, WINDOW, Teams
from tests.lab.fleet import checker, update


def security(name, priority="high"):
    return update(name, type="security", priority=priority)


class Web:
    """The team of one machine, with `left` of its four messages."""

    def __init__(self, fleet, monkeypatch, left):
        self.fleet, self.pending, self.fields = fleet, [], {}
        self.teams = Teams(fleet, monkeypatch, entries=["web=web://", "all://"])
        for number in range(4 - left):
            assert len(self.gets(security(f"lib{number}"))["web"]) == 1

    def report(self):
        self.fleet.send(checker(*self.pending, **self.fields), tags=["web"])

    def gets(self, *updates):
        self.pending += updates
        self.report()
        return self.teams.read()

    def after(self, hours):
        self.teams.listen(hours, self.report)
        return self.teams.unread()["web"]


@pytest.mark.system
def test_routine_news_waits_a_week_at_most_and_says_since_when(fleet, monkeypatch):
    web = Web(fleet, monkeypatch, left=0)
    assert len(web.gets(security("sudo", "critical"))["web"]) == 1  # which it now owes
    since = f"{fleet.now:%F %H:%M}"
    assert list(web.gets(security("tzdata"))) == ["all"]
    web.teams.restart()
    assert web.after(7 * 24 - 6) == []
    [message] = web.after(6)
    assert f"New security updates on web-01\napt: tzdata 1.1\nSince {since} UTC.\n" in message
    assert "lib0" not in message


def test_pressing_news_goes_at_once_and_takes_the_rest_along_once(fleet, monkeypatch):
    web = Web(fleet, monkeypatch, left=0)
    other = Alerting(["web=web://", "all://"], WINDOW, None, BASE_URL)
    web.gets(security("tzdata"))
    other.tick(fleet.app.state.receiver)
    assert web.teams.unread() == {}
    [message] = web.gets(security("sudo", "critical"))["web"]
    assert "sudo 1.1, tzdata 1.1" in message and "Since" not in message
    other.tick(fleet.app.state.receiver)
    web.fields = {"automatic_updates": {"enabled": True, "failure": "dpkg was interrupted."}}
    [message] = web.gets()["web"]
    assert message.startswith("Automatic updates fail on web-01\n") and "tzdata" not in message


@pytest.mark.parametrize(("left", "hears"), [(2, ["all", "web"]), (1, ["all"])])
def test_good_news_is_the_first_to_wait(fleet, monkeypatch, left, hears):
    web = Web(fleet, monkeypatch, left)
    web.pending, since = web.pending[1:], f"{fleet.now:%F %H:%M}"
    assert sorted(web.gets()) == hears and web.after(6) == []
    [message] = web.gets(security("tzdata"))["web"]
    assert (f"any longer for\napt: lib0 1.1\nSince {since} UTC." in message) == (hears == ["all"])


@pytest.mark.system
def test_good_news_makes_no_message_for_a_team_in_debt_and_follows_what_presses(fleet, monkeypatch):
    web = Web(fleet, monkeypatch, left=0)
    web.pending = web.pending[1:]
    assert web.after(8 * 24) == []
    web.fields = {"automatic_updates": {"enabled": True, "failure": "dpkg was interrupted."}}
    [message] = web.gets()["web"]
    assert message.startswith("Automatic updates fail on web-01; Resolved: lib0 1.1\n")


def test_a_trouble_that_comes_back_before_its_end_was_told_is_told_again(fleet, monkeypatch):
    web = Web(fleet, monkeypatch, left=0)
    for _ in range(2):
        web.fields = {"automatic_updates": {"enabled": True, "failure": "dpkg was interrupted."}}
        assert [message.splitlines()[0] for message in web.gets()["web"]] == [
            "Automatic updates fail on web-01"
        ]
        web.fields = {"automatic_updates": {"enabled": True}}
        assert web.after(6) == []


@pytest.mark.parametrize("left", [0, 1])
def test_a_silent_machine_is_routine_news(fleet, monkeypatch, left):
    web = Web(fleet, monkeypatch, left)
    web.teams.listen(36)
    assert len(web.teams.unread().get("web", [])) == left
    web.teams.listen(7 * 24)
    assert "".join(web.teams.unread().get("web", [])).count("\nNo report from web-01") == 1 - left


@pytest.mark.system
def test_good_news_that_waits_for_a_team_makes_no_check_flap(fleet, monkeypatch):
    web = Web(fleet, monkeypatch, left=1)
    for hours in 54, 6, 6:
        web.fields = {"error": "No mirror."}
        web.gets()
        web.fields = {}
        web.teams.listen(hours, web.report)
    web.teams.listen(24, web.report)
    assert not any("flapping" in message for message in web.teams.unread()["all"])
