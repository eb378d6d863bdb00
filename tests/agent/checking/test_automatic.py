"""What a checker knows of automatic updates reaches the report, and is no error."""

CHECK = """
result = Result(automatic_updates=AutomaticUpdates(enabled=True, next_run_at="2027-01-02T06:00:00Z"))
result.automatic_updates.failure = "https://me:hunter2@example.com is down. " + "x" * 2000
result.add("curl", "1", "2").automatic = True
result.add("vim", "1", "2").automatic = True
result.add("code", "1", "2").automatic = False
return result
"""


def test_the_state_and_each_updates_fate_are_reported_even_of_an_ignored_one(host):
    host.plugin("demo", CHECK)
    entry = host.report(config='[[ignore]]\nname = "vim"')["entries"]["demo"]
    state = entry["automatic_updates"]
    assert (state["enabled"], state["next_run_at"]) == (True, "2027-01-02T06:00:00Z")
    assert state["failure"].startswith("https://***@example.com is down.")
    assert not entry.get("error")
    assert {update["name"]: update["automatic"] for update in entry["updates"]} == {
        "code": False,
        "curl": True,
    }
    assert [(update["name"], update["automatic"]) for update in entry["ignored"]] == [("vim", True)]


def test_a_program_can_report_it_too(host):
    host.finds({"name": "bios", "automatic": True}, automatic_updates={"enabled": True})
    entry = host.report()["entries"]["demo"]
    assert entry["automatic_updates"] == {"enabled": True}
    assert entry["updates"][0]["automatic"] is True
